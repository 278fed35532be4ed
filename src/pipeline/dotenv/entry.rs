//! One `NAME=value` of a file, in each of the formats.

use std::sync::LazyLock;

use regex::Regex;

use super::quoting::{self, Value};
use super::{Format, Reader, check_name};
use crate::model::names;

/// What shells and `docker run` put before a name.
static KEYWORD: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"^(?:(?:export|declare|typeset|readonly)(?:[ \t]+-[-grxi]+)*[ \t]+|--env[= ]|-e )")
        .expect("the pattern is valid")
});

const ONE_PER_LINE: &str = "write each variable as NAME=value, on a line of its own";

fn split_line(text: &str) -> (&str, &str) {
    text.split_once('\n').unwrap_or((text, ""))
}

fn skip_blanks(text: &str) -> &str {
    text.trim_start_matches([' ', '\t'])
}

fn skip_keyword(text: &str) -> &str {
    let rest = &text[KEYWORD.find(text).map_or(0, |keyword| keyword.end())..];
    // In `export = 1`, it is the name.
    if rest.starts_with('=') { text } else { rest }
}

/// Where the next entry starts, if nothing else follows the value that ends at `text`.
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
    (tail.len() < text.len() && names::variable(name).is_ok()).then_some(tail)
}

/// Why a line is no assignment, by what it looks like.
fn explain(line: &str) -> String {
    let first_word = line.split_whitespace().next().unwrap_or_default();
    if line.starts_with("===") {
        "this is a table for reading: export with `heroku config --json` or `dokku config:export`"
            .into()
    } else if first_word.ends_with(':') || matches!(first_word, "-" | "---") {
        format!("this is YAML, or a table for reading: {ONE_PER_LINE}")
    } else if line.starts_with("```") {
        "this is a fence of Markdown: keep only what is inside it".into()
    } else if line.starts_with("//") || line.starts_with("/*") {
        "a comment starts with #, and JSON can have none".into()
    } else if line.starts_with('[') {
        format!("a file of variables has no sections: {ONE_PER_LINE}")
    } else if line.contains('=') {
        format!("expected one name before the `=`: {ONE_PER_LINE}")
    } else if names::variable(line.trim()).is_ok() {
        "expected NAME=value. For a name alone to be taken from the environment, add --format docker"
            .into()
    } else {
        "expected NAME=value. A value of several lines goes in quotes".into()
    }
}

impl Reader<'_> {
    /// Reads the entry or the comment that `text` starts with, and returns what follows it.
    pub(super) fn entry<'t>(
        &mut self,
        text: &'t str,
        is_from_vercel: bool,
    ) -> Result<&'t str, String> {
        let (line, next_line) = split_line(text);
        if line.starts_with(['#', ';']) || matches!(line.trim_end(), "set -a" | "set +a") {
            return Ok(next_line);
        }
        let assignment = skip_keyword(text);
        let has_keyword = assignment.len() < text.len();
        let head = split_line(assignment).0;
        if names::variable(head.trim_end()).is_ok() && !head.trim_end().ends_with(':') {
            self.name_alone(head.trim_end(), line, has_keyword)?;
            return Ok(next_line);
        }
        let separators: &[char] = if self.format == Format::Compose { &['=', ':'] } else { &['='] };
        let separator = head.find(separators).ok_or_else(|| explain(line))?;
        let name = head[..separator].trim();
        if name.is_empty() || name.contains(char::is_whitespace) {
            return Err(explain(line));
        }
        check_name(name)?;
        let raw = &assignment[separator + 1..];
        let written = split_line(raw).0;
        if name == "Environment" && written.contains('=') && self.format != Format::Docker {
            return Err(format!("this is a line of a systemd unit: {ONE_PER_LINE}"));
        }
        if let Some(value) = quoting::vercel(written).filter(|_| is_from_vercel) {
            self.set(name, value)?;
            return Ok(next_line);
        }
        let unclosed = || format!("the value of {name} opens a quote that is never closed");
        let (value, rest) = match self.format {
            Format::Docker => (Value::literal(written), next_line),
            Format::Systemd => quoting::systemd(raw).ok_or_else(unclosed)?,
            Format::Shell => {
                let (value, after) = quoting::shell(raw).ok_or_else(unclosed)?;
                let loose = || format!("the value of {name} has a space: put it in quotes");
                (value, next_entry(after).ok_or_else(loose)?)
            }
            _ if skip_blanks(raw).starts_with(['"', '\'', '`']) => {
                self.quoted(name, skip_blanks(raw))?
            }
            _ => self.unquoted(name, raw, has_keyword),
        };
        let value = self.resolve(name, &value)?;
        self.set(name, value)?;
        Ok(rest)
    }

    fn name_alone(&mut self, name: &str, line: &str, has_keyword: bool) -> Result<(), String> {
        if matches!(self.format, Format::Docker | Format::Compose) {
            match self.options.environment.get(name) {
                Some(value) => return self.set(name, value.clone()),
                None => self.warn("the name is not set in the environment, and is left out"),
            }
        } else if !has_keyword {
            return Err(explain(line));
        } else if !self.import.variables.contains_key(name) {
            self.warn(&format!("{name} has no value, and is left out"));
        }
        Ok(())
    }

    fn quoted<'t>(&mut self, name: &str, text: &'t str) -> Result<(Value, &'t str), String> {
        let (quote, inner) = text.split_at(1);
        let is_drive_path = inner.starts_with(|c: char| c.is_ascii_alphabetic())
            && inner[1..].starts_with(":\\")
            && !inner[1..].starts_with(":\\\\");
        if quote == "\"" && is_drive_path {
            self.doubt(&format!(
                "{name} looks like a Windows path, but in double quotes a backslash escapes: use single quotes"
            ));
        }
        let readings = match quote {
            "\"" => vec![quoting::triple(inner), quoting::double(inner)],
            "'" if self.format == Format::Heroku => vec![quoting::escaped(inner, "\\'")],
            // Compose and Python have `\'` for a quote, where a shell would end the value.
            "'" => vec![quoting::single(inner), quoting::escaped(inner, "'")],
            _ => {
                self.doubt(&format!("the backticks of {name} are read as quotes: nothing is run"));
                vec![inner.split_once('`').map(|(value, after)| (Value::literal(value), after))]
            }
        };
        let fault = match readings.iter().any(Option::is_some) {
            true => format!("goes on after its closing {quote}"),
            false => format!("opens a {quote} that is never closed"),
        };
        let whole = |(value, after)| Some((value, next_entry(after)?));
        readings.into_iter().flatten().find_map(whole).ok_or_else(|| {
            format!(
                "the value of {name} {fault}. Put it in double quotes with \\\" for each inside, or keep all quotes with --format docker"
            )
        })
    }

    fn unquoted<'t>(&mut self, name: &str, raw: &'t str, has_keyword: bool) -> (Value, &'t str) {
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
            self.doubt(&format!(
                "{name} is cut off at a `#` inside its own quotes: put the whole value in single quotes"
            ));
        } else if text.ends_with('\\') {
            self.doubt(&format!(
                "{name} ends in a backslash, which is kept. If it continues the line, add --format systemd"
            ));
        } else if has_keyword && is_for_shell {
            self.doubt(&format!(
                "{name} is the rest of the line, as it is written. To read it as a shell does, add --format shell"
            ));
        } else if text.starts_with(['“', '‘', '„']) {
            self.doubt(&format!("the curly quotes of {name} are kept: write straight ones"));
        }
        (Value::open(text), rest)
    }
}

fn next_word_assigns(text: &str) -> bool {
    let Some((_, others)) = text.split_once(' ') else { return false };
    others.split_once('=').is_some_and(|(name, _)| names::is_shell_variable(name))
}
