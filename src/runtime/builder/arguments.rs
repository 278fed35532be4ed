//! Finds the `ARG`s that a Dockerfile declares.

use std::collections::BTreeMap;

use super::commands::escape_character;

/// The arguments that BuildKit sets by itself.
const PREDEFINED: [&str; 9] = [
    "TARGETPLATFORM",
    "TARGETOS",
    "TARGETARCH",
    "TARGETVARIANT",
    "TARGETSTAGE",
    "BUILDPLATFORM",
    "BUILDOS",
    "BUILDARCH",
    "BUILDVARIANT",
];

/// Each argument's name, and whether the Dockerfile gives it a default anywhere.
pub fn declared_arguments(dockerfile: &str) -> BTreeMap<String, bool> {
    let mut arguments = BTreeMap::new();
    for instruction in instructions(dockerfile) {
        let Some((keyword, rest)) = instruction.split_once(char::is_whitespace) else { continue };
        if !keyword.eq_ignore_ascii_case("ARG") {
            continue;
        }
        for word in shlex::split(rest).unwrap_or_default() {
            let (name, default) = word.split_once('=').unwrap_or((&word, ""));
            if !PREDEFINED.contains(&name) && !name.starts_with("BUILDKIT_") {
                // `ARG NAME=""` is a common way to write that there is no default.
                *arguments.entry(name.to_owned()).or_default() |= !default.is_empty();
            }
        }
    }
    arguments
}

/// The Dockerfile's instructions, with continued lines joined and comments removed.
fn instructions(dockerfile: &str) -> Vec<String> {
    let escape = escape_character(dockerfile);
    let mut instructions = Vec::new();
    let mut current = String::new();
    for line in dockerfile.lines().map(str::trim_end) {
        if line.is_empty() || line.trim_start().starts_with('#') {
            continue;
        }
        match line.strip_suffix(escape) {
            Some(start) => current.push_str(start),
            None => instructions.push((std::mem::take(&mut current) + line).trim().to_owned()),
        }
    }
    instructions
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_are_found_however_they_are_written() {
        let dockerfile = "ARG BASE=1\r\nFROM a\r\n  arg A\r\nARG BASE\n\
            ARG B \\\n  # why\n  C=\"x y\" D=\"\"\n\
            # ARG E\nRUN echo \\\n ARG F\nARG TARGETARCH\nARG\tG";
        let found: Vec<_> = declared_arguments(dockerfile).into_iter().collect();
        let expected =
            [("A", false), ("B", false), ("BASE", true), ("C", true), ("D", false), ("G", false)];
        assert_eq!(found, expected.map(|(name, has_default)| (name.to_owned(), has_default)));
        assert_eq!(declared_arguments("# escape=`\nARG A `\n B").len(), 2);
    }
}
