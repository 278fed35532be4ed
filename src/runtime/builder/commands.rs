//! Extracts the commands of a Dockerfile's `RUN` instructions, in the form in which BuildKit
//! describes their cache entries.
//!
//! A build step's name cannot be used for this: it has its variables substituted, and includes only
//! the first line of a heredoc.

use std::str::Lines;
use std::sync::LazyLock;

use regex::Regex;

static HEREDOC: LazyLock<Option<Regex>> =
    LazyLock::new(|| Regex::new(r#"^\d*<<-?["']?([^<"']+)["']?$"#).ok());

/// For each `RUN`, the text that the executed command line ends with, with whitespace collapsed.
pub fn in_dockerfile(dockerfile: &str) -> Vec<String> {
    let escape = escape_character(dockerfile);
    let mut lines = dockerfile.lines();
    let mut commands = Vec::new();
    while let Some(instruction) = next_instruction(&mut lines, escape) {
        let mut words = instruction.split_whitespace();
        let keyword = words.next().unwrap_or_default().to_uppercase();
        if !matches!(keyword.as_str(), "RUN" | "COPY" | "ADD" | "ONBUILD") {
            continue;
        }
        let words: Vec<_> = words.skip_while(|word| word.starts_with("--")).collect();
        let heredocs = read_heredocs(&words, &mut lines);
        if keyword == "RUN" {
            commands.extend(command_forms(&words, &heredocs));
        }
    }
    commands.retain(|command| !command.is_empty());
    commands
}

/// The words of `text`, with single spaces between them.
pub fn collapse_whitespace(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// The character that continues a line: a backslash, unless an `escape` directive changes it.
pub fn escape_character(dockerfile: &str) -> char {
    let mut directives = dockerfile.lines().take_while(|line| line.starts_with('#'));
    let is_backtick = |line: &str| line.replace(' ', "").eq_ignore_ascii_case("#escape=`");
    if directives.any(is_backtick) { '`' } else { '\\' }
}

fn next_instruction(lines: &mut Lines, escape: char) -> Option<String> {
    let mut instruction = String::new();
    for line in lines.filter(|line| !line.trim().is_empty() && !line.trim().starts_with('#')) {
        match line.trim_end().strip_suffix(escape) {
            Some(start) => instruction += start,
            None => return Some(instruction + line),
        }
    }
    (!instruction.is_empty()).then_some(instruction)
}

struct Heredoc {
    name: String,
    body: String,
}

fn read_heredocs(words: &[&str], lines: &mut Lines) -> Vec<Heredoc> {
    let mut heredocs = Vec::new();
    for word in words {
        let Some(opening) = HEREDOC.as_ref().and_then(|regex| regex.captures(word)) else {
            continue;
        };
        let name = &opening[1];
        let is_end = |line: &str| line.trim_start_matches('\t') == name;
        // With no terminator it is not a heredoc, but something like a shift operator.
        if lines.clone().any(is_end) {
            let body: Vec<_> = lines.take_while(|line| !is_end(line)).collect();
            heredocs.push(Heredoc { name: name.into(), body: body.join("\n") });
        }
    }
    heredocs
}

/// The forms in which BuildKit may describe one `RUN` instruction's command.
fn command_forms(words: &[&str], heredocs: &[Heredoc]) -> Vec<String> {
    let line = words.join(" ");
    if let Ok(arguments) = serde_json::from_str::<Vec<String>>(&line) {
        return vec![collapse_whitespace(&arguments.join(" "))];
    }
    match heredocs {
        // A heredoc that begins with `#!` is run as a file.
        [Heredoc { name, body }] if words.len() == 1 => {
            let as_file = body.trim_start().starts_with("#!").then(|| format!("/dev/pipes/{name}"));
            as_file.into_iter().chain([collapse_whitespace(body)]).collect()
        }
        _ => {
            let rest = heredocs.iter().map(|Heredoc { name, body }| format!(" {body} {name}"));
            vec![collapse_whitespace(&(line + &rest.collect::<String>()))]
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_of_run_gives_what_buildkit_executes() {
        let dockerfile = "FROM base\nrun --network=none make \\\n  # why\n\n  $TARGET\n\
            RUN [\"touch\", \"/a b\"]\nCOPY <<EOF /file\nRUN not this\nEOF\n\
            RUN <<-'EOF'\n\tone\n\ttwo\n\tEOF\nRUN <<EOF\n#!/bin/sh\nthree\nEOF\n\
            RUN cat <<A >/a && cat <<B\na\nA\nb\nB\nRUN echo $(( 1 <<2 ))\nRUN [ -e x ]";
        let expected = [
            "make $TARGET",
            "touch /a b",
            "one two",
            "/dev/pipes/EOF",
            "#!/bin/sh three",
            "cat <<A >/a && cat <<B a A b B",
            "echo $(( 1 <<2 ))",
            "[ -e x ]",
        ];
        assert_eq!(in_dockerfile(dockerfile), expected);
        assert_eq!(in_dockerfile("# escape=`\nRUN a `\n b\\"), ["a b\\"]);
    }
}
