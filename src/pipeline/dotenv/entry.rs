//! Parses one `NAME=value` entry of a file, in each of the formats.

use std::sync::LazyLock;

use regex::Regex;

use super::quoting::{self, Value};
use super::{Format, Reader, check_name};
use crate::model::names;

/// Matches what shells and `docker run` put before a name, such as `export` or `--env`.
static KEYWORD: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"^(?:(?:export|declare|typeset|readonly)(?:[ \t]+-[-grxi]+)*[ \t]+|--env[= ]|-e )")
        .expect("the pattern is valid")
});

const ONE_PER_LINE: &str = "write each variable as NAME=value, on a line of its own";

/// Whether an entry's name comes after a keyword such as `export`.
#[derive(Clone, Copy, PartialEq)]
enum Prefix {
    None,
    Keyword,
}

fn split_line(text: &str) -> (&str, &str) {
    text.split_once('\n').unwrap_or((text, ""))
}

fn skip_blanks(text: &str) -> &str {
    text.trim_start_matches([' ', '\t'])
}

fn skip_keyword(text: &str) -> &str {
    let rest = &text[KEYWORD.find(text).map_or(0, |keyword| keyword.end())..];
    // In `export = 1`, the keyword is the variable's name.
    if rest.starts_with('=') { text } else { rest }
}

/// Finds the start of the next entry in `text`, which is what follows a value. Returns `None` if
/// the value is followed by anything but a `;`, a comment, a line break or another assignment.
fn next_entry(text: &str) -> Option<&str> {
    let tail = skip_blanks(text);
    if tail.starts_with(';') {
        return tail.strip_prefix(';');
    }
    let (line, rest) = split_line(tail);
    if line.trim().is_empty() || line.starts_with('#') {
        return Some(rest);
    }
    let (name, _) = skip_keyword(line).split_once('=')?;
    let has_space_before = tail.len() < text.len();
    if has_space_before && names::variable(name).is_ok() { Some(tail) } else { None }
}

/// Explains why a line is not an assignment, by guessing what kind of file it comes from.
fn explain(line: &str) -> String {
    let first_word = line.split_whitespace().next().unwrap_or_default();
    if line.starts_with("===") {
        "this is a table, not an export: use `heroku config --json` or `dokku config:export`".into()
    } else if first_word.ends_with(':') || matches!(first_word, "-" | "---") {
        format!("this is YAML, or a table: {ONE_PER_LINE}")
    } else if line.starts_with("```") {
        "this is a Markdown code fence: keep only what is inside it".into()
    } else if line.starts_with("//") || line.starts_with("/*") {
        "a comment starts with #, and JSON cannot have comments".into()
    } else if line.starts_with('[') {
        format!("a file of variables has no sections: {ONE_PER_LINE}")
    } else if line.contains('=') {
        format!("expected one name before the `=`: {ONE_PER_LINE}")
    } else if names::variable(line.trim()).is_ok() {
        "expected NAME=value. To take a bare name from the environment, add --format docker".into()
    } else {
        "expected NAME=value. Put a multi-line value in quotes".into()
    }
}

impl Reader<'_> {
    /// Reads the entry or the comment that `text` starts with, and returns what follows it.
    pub(super) fn entry<'t>(&mut self, text: &'t str) -> Result<&'t str, String> {
        let (line, next_line) = split_line(text);
        if line.starts_with(['#', ';']) || matches!(line.trim_end(), "set -a" | "set +a") {
            return Ok(next_line);
        }
        let assignment = skip_keyword(text);
        let prefix = if assignment.len() < text.len() { Prefix::Keyword } else { Prefix::None };
        let first_line = split_line(assignment).0;
        if names::variable(first_line.trim_end()).is_ok() && !first_line.trim_end().ends_with(':') {
            self.bare_name(first_line.trim_end(), line, prefix)?;
            return Ok(next_line);
        }
        let separators: &[char] = if self.format == Format::Compose { &['=', ':'] } else { &['='] };
        let separator = first_line.find(separators).ok_or_else(|| explain(line))?;
        let name = first_line[..separator].trim();
        if name.is_empty() || name.contains(char::is_whitespace) {
            return Err(explain(line));
        }
        check_name(name)?;
        let raw = &assignment[separator + 1..];
        let value_line = split_line(raw).0;
        if name == "Environment" && value_line.contains('=') && self.format != Format::Docker {
            return Err(format!("this is a line of a systemd unit: {ONE_PER_LINE}"));
        }
        if self.is_from_vercel
            && let Some(value) = quoting::vercel(value_line)
        {
            self.set(name, value)?;
            return Ok(next_line);
        }
        let (value, rest) = self.value(name, raw, prefix)?;
        let value = self.resolve(name, &value)?;
        self.set(name, value)?;
        Ok(rest)
    }

    /// Parses the value of `name`, where `raw` is the rest of the file after the `=`. Returns the
    /// value and the text from which to read the next entry.
    fn value<'t>(
        &mut self,
        name: &str,
        raw: &'t str,
        prefix: Prefix,
    ) -> Result<(Value, &'t str), String> {
        let unclosed = || format!("the value of {name} opens a quote that is never closed");
        Ok(match self.format {
            Format::Docker => {
                let (line, next_line) = split_line(raw);
                (Value::literal(line), next_line)
            }
            Format::Systemd => quoting::systemd(raw).ok_or_else(unclosed)?,
            Format::Shell => {
                let (value, after) = quoting::shell(raw).ok_or_else(unclosed)?;
                let has_space = || format!("the value of {name} has a space: put it in quotes");
                (value, next_entry(after).ok_or_else(has_space)?)
            }
            _ if skip_blanks(raw).starts_with(['"', '\'', '`']) => {
                self.quoted(name, skip_blanks(raw))?
            }
            _ => self.unquoted(name, raw, prefix),
        })
    }

    /// Handles a line that has a name but no `=`.
    fn bare_name(&mut self, name: &str, line: &str, prefix: Prefix) -> Result<(), String> {
        if matches!(self.format, Format::Docker | Format::Compose) {
            match self.options.environment.get(name) {
                Some(value) => return self.set(name, value.clone()),
                None => self.warn("the name is not set in the environment, and is left out"),
            }
        } else if prefix == Prefix::None {
            return Err(explain(line));
        } else if !self.import.variables.contains_key(name) {
            self.warn(&format!("{name} has no value, and is left out"));
        }
        Ok(())
    }

    /// Parses a value that starts with a quote. Tools differ in their escapes, so this uses the
    /// first interpretation after which the entry ends properly.
    fn quoted<'t>(&mut self, name: &str, text: &'t str) -> Result<(Value, &'t str), String> {
        let (quote, inner) = text.split_at(1);
        let is_drive_path = inner.starts_with(|c: char| c.is_ascii_alphabetic())
            && inner[1..].starts_with(":\\")
            && !inner[1..].starts_with(":\\\\");
        if quote == "\"" && is_drive_path {
            self.warn_if_ambiguous(&format!(
                "{name} looks like a Windows path, but in double quotes a backslash starts an \
                 escape: use single quotes"
            ));
        }
        let candidates = match quote {
            "\"" => vec![quoting::triple(inner), quoting::double(inner)],
            "'" if self.format == Format::Heroku => vec![quoting::escaped(inner, "\\'")],
            // Compose and Python write `\'` for a quote, where a shell would end the value.
            "'" => vec![quoting::single(inner), quoting::escaped(inner, "'")],
            _ => {
                self.warn_if_ambiguous(&format!(
                    "the backticks of {name} are read as quotes: nothing is run"
                ));
                vec![inner.split_once('`').map(|(value, after)| (Value::literal(value), after))]
            }
        };
        let problem = if candidates.iter().any(Option::is_some) {
            format!("continues after its closing {quote}")
        } else {
            format!("opens a {quote} that is never closed")
        };
        let with_next_entry = |(value, after)| Some((value, next_entry(after)?));
        candidates.into_iter().flatten().find_map(with_next_entry).ok_or_else(|| {
            format!(
                "the value of {name} {problem}. Put it in double quotes and write each one inside \
                 as \\\", or keep all quotes with --format docker"
            )
        })
    }

    /// Parses a value that does not start with a quote. It ends at a comment or a line break.
    fn unquoted<'t>(&mut self, name: &str, raw: &'t str, prefix: Prefix) -> (Value, &'t str) {
        if let Some((value, after)) = raw.strip_prefix("$'").and_then(quoting::ansi_c)
            && let Some(rest) = next_entry(after)
        {
            return (value, rest);
        }
        let mut text = String::new();
        let (mut line, mut rest) = split_line(raw);
        while let Some(start) = line.strip_suffix('\\').filter(|start| start.ends_with(' ')) {
            text += start;
            (line, rest) = split_line(rest);
        }
        text += line;
        let comment = [" #", "\t#"].iter().filter_map(|mark| text.find(mark)).min();
        let text = text[..comment.unwrap_or(text.len())].trim();
        let is_for_shell = text.contains('\\') || text.ends_with(';') || next_word_assigns(text);
        if comment.is_some() && text.matches('"').count() % 2 == 1 {
            self.warn_if_ambiguous(&format!(
                "{name} is cut off at a `#` inside its own quotes: put the whole value in \
                 single quotes"
            ));
        } else if text.ends_with('\\') {
            self.warn_if_ambiguous(&format!(
                "{name} ends in a backslash, which is kept. If it continues the line, add \
                 --format systemd"
            ));
        } else if prefix == Prefix::Keyword && is_for_shell {
            self.warn_if_ambiguous(&format!(
                "{name} is the rest of the line, as it is written. To read it as a shell does, \
                 add --format shell"
            ));
        } else if text.starts_with(['“', '‘', '„']) {
            self.warn_if_ambiguous(&format!(
                "the curly quotes of {name} are kept: write straight ones"
            ));
        }
        (Value::expandable(text), rest)
    }
}

/// Whether `text` looks like a value that is followed by another assignment, as in `1 B=2`.
fn next_word_assigns(text: &str) -> bool {
    let Some((_, others)) = text.split_once(' ') else { return false };
    others.split_once('=').is_some_and(|(name, _)| names::is_shell_variable(name))
}
