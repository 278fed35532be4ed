//! Parses `.dockerignore` as Docker does. Unlike in `.gitignore`, every pattern starts at the root.

use anyhow::{Context, Result};
use regex::RegexSet;

/// The patterns of one ignore file.
#[derive(Default)]
pub struct Ignore {
    patterns: RegexSet,
    /// For each pattern, whether it starts with `!`.
    exceptions: Vec<bool>,
}

impl Ignore {
    pub fn parse(text: &str) -> Result<Self> {
        let mut patterns = Vec::new();
        let mut exceptions = Vec::new();
        for (line, number) in text.lines().zip(1..) {
            if line.starts_with('#') || line.trim().is_empty() {
                continue;
            }
            let line = line.trim();
            let regex = compile(line.strip_prefix('!').unwrap_or(line).trim());
            patterns
                .push(regex.with_context(|| format!("line {number}: `{line}` is not a pattern"))?);
            exceptions.push(line.starts_with('!'));
        }
        let patterns = RegexSet::new(patterns).ok().context("it has too many patterns")?;
        Ok(Self { patterns, exceptions })
    }

    /// Whether the path is excluded. The last pattern that matches it or a parent folder decides.
    pub fn excludes(&self, path: &str) -> bool {
        self.patterns.matches(path).iter().next_back().is_some_and(|last| !self.exceptions[last])
    }

    /// Whether something inside an excluded folder could still be wanted.
    pub fn has_exceptions(&self) -> bool {
        self.exceptions.contains(&true)
    }
}

/// Converts a pattern to a valid regular expression. Returns `None` if the pattern is invalid.
fn compile(pattern: &str) -> Option<String> {
    if pattern.is_empty() {
        return None;
    }
    to_regex(&clean(pattern)).filter(|regex| regex_syntax::parse(regex).is_ok())
}

/// Resolves `.` and `..`, and drops slashes at either end.
fn clean(pattern: &str) -> String {
    let mut parts = Vec::new();
    for part in pattern.split('/') {
        match part {
            "" | "." => {}
            ".." if parts.last().is_some_and(|last| *last != "..") => {
                parts.pop();
            }
            ".." if pattern.starts_with('/') => {}
            _ => parts.push(part),
        }
    }
    if parts.is_empty() { ".".into() } else { parts.join("/") }
}

fn to_regex(pattern: &str) -> Option<String> {
    let literal = |c: char| regex::escape(c.encode_utf8(&mut [0; 4]));
    let mut regex = String::from("(?s)^");
    // After a leading `**`, Docker matches plain text as a suffix: `**.log` matches `a/b.log`.
    let is_suffix = |rest: &&str| !rest.starts_with('/') && !rest.contains(['*', '?', '[', '\\']);
    let suffix = pattern.strip_prefix("**").filter(is_suffix);
    regex += suffix.map_or("", |_| ".*");
    let mut chars = suffix.unwrap_or(pattern).chars().peekable();
    while let Some(c) = chars.next() {
        match c {
            '*' if chars.next_if_eq(&'*').is_some() => {
                chars.next_if_eq(&'/');
                regex += if chars.peek().is_some() { "(.*/)?" } else { ".*" };
            }
            '*' => regex += "[^/]*",
            '?' => regex += "[^/]",
            '\\' => regex += &literal(chars.next()?),
            '[' => {
                regex += if chars.next_if_eq(&'^').is_some() { "[^" } else { "[" };
                loop {
                    match chars.next()? {
                        ']' => break,
                        '-' => regex.push('-'),
                        '\\' => regex += &literal(chars.next()?),
                        member => regex += &literal(member),
                    }
                }
                regex.push(']');
            }
            other => regex += &literal(other),
        }
    }
    Some(regex + "(/.*)?$")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_mean_what_they_mean_to_docker() {
        for (file, excluded, kept) in [
            ("*.log", "a.log", "sub/a.log"),
            ("**/*.log", "sub/deep/a.log", "a.logs"),
            ("**.log", "sub/a.log", "sub/alog"),
            ("node_modules", "node_modules/x/y", "sub/node_modules"),
            ("/build/", "build/out", "builds"),
            ("./a/../b", "b", "a"),
            ("*/temp?", "x/temp1", "x/y/temp1"),
            ("docs/**", "docs/a/b", "docs"),
            ("a/**/z", "a/z", "a/bz"),
            ("*\n!src\nsrc/*.tmp", "src/a.tmp", "src/a.rs"),
            ("*.md\n! README.md ", "a.md", "README.md"),
            ("# a\n  # b", "# b", "# a"),
            ("[a-c]+.{x}\n[^k]y", "b+.{x}", "ky"),
            ("\\*", "*", "a"),
            (".\nx", "x", "a"),
        ] {
            let ignore = Ignore::parse(file).unwrap();
            assert!(ignore.excludes(excluded) && !ignore.excludes(kept), "{file}");
        }
    }

    #[test]
    fn a_broken_pattern_is_named_with_its_line() {
        for bad in ["[a", "!", "a\\", "[z-a]"] {
            let error = Ignore::parse(&format!("ok\n{bad}")).err().unwrap().to_string();
            assert_eq!(error, format!("line 2: `{bad}` is not a pattern"));
        }
    }
}
