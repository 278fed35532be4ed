//! Reads and writes files of variables: `.env` files, and the exports of other tools.
//!
//! No error or warning quotes a value, because any value may be a secret.

mod entry;
mod json;
mod quoting;
mod references;
#[cfg(test)]
mod tests;

use crate::model::{Variables, names, string_enum, text};

string_enum! {
    /// The tool whose syntax a file uses, for files that are ambiguous.
    Format {
        Dotenv = "dotenv",
        Compose = "compose",
        Docker = "docker",
        Heroku = "heroku",
        Shell = "shell",
        Systemd = "systemd",
    }
}

/// The limit on all of a file's values together. References can multiply a small file's size.
const MAX_TOTAL_BYTES: usize = 4 << 20;

/// How to parse a file.
#[derive(Default)]
pub struct Options {
    /// The file's format. If this is `None`, the format is detected from the file.
    pub format: Option<Format>,
    /// Whether references such as `${NAME}` are expanded.
    pub expand: bool,
    /// Whether the values are secrets. If so, messages also hide text after a `$`, which may be
    /// part of the secret.
    pub secret: bool,
    /// The values of names that the file refers to but does not set.
    pub environment: Variables,
}

/// The result of parsing a file.
#[derive(Debug, Default, PartialEq)]
pub struct Import {
    pub variables: Variables,
    pub warnings: Vec<String>,
}

/// Parses every variable in a file. Stops at the first error, whose message gives its line.
pub fn parse(bytes: &[u8], options: &Options) -> Result<Import, String> {
    let source = text::decode(bytes)?;
    let mut reader = Reader::new(options, options.format.unwrap_or(Format::Dotenv));
    if json::is_json(&source) {
        json::read(&source, &mut reader)?;
        return Ok(reader.import);
    }
    reader.read(&source)?;
    if options.format.is_none()
        && let Some(import) = as_heroku_export(&source, options, &reader.import.variables)
    {
        return Ok(import);
    }
    Ok(reader.import)
}

/// Parses the file again as the output of `heroku config -s`, which is the only tool that doubles a
/// backslash in single quotes. Returns `None` unless Heroku would write exactly this file, and the
/// result differs from `plain`, the result of parsing it as a `.env` file.
fn as_heroku_export(source: &str, options: &Options, plain: &Variables) -> Option<Import> {
    let mut reader = Reader::new(options, Format::Heroku);
    reader.read(source).ok()?;
    let mut import = reader.import;
    let is_as_written = |line: &str| {
        let Some((name, written)) = line.split_once('=') else { return false };
        import.variables.get(name).is_some_and(|value| quoting::as_heroku(value) == written)
    };
    if import.variables == *plain || !source.trim().lines().all(is_as_written) {
        return None;
    }
    let differing = import.variables.iter().filter(|(name, value)| plain.get(*name) != Some(value));
    let names: Vec<_> = differing.map(|(name, _)| name.as_str()).collect();
    import.warnings.push(format!(
        "the file looks like the output of `heroku config -s`, so `\\\\` is read as one \
         backslash in {}. To keep both, add --format dotenv",
        names.join(", ")
    ));
    Some(import)
}

/// The state of reading one file.
struct Reader<'a> {
    options: &'a Options,
    format: Format,
    /// The line on which the current entry starts.
    line: usize,
    /// The size of all values so far.
    total_bytes: usize,
    /// Whether the file starts with the comment that Vercel writes.
    is_from_vercel: bool,
    import: Import,
}

impl<'a> Reader<'a> {
    fn new(options: &'a Options, format: Format) -> Self {
        Self {
            options,
            format,
            line: 1,
            total_bytes: 0,
            is_from_vercel: false,
            import: Import::default(),
        }
    }

    fn read(&mut self, source: &str) -> Result<(), String> {
        self.is_from_vercel = source.trim_start().starts_with("# Created by Vercel CLI");
        let mut rest = source;
        loop {
            // Files that were concatenated with `cat` have a byte-order mark in the middle.
            let start = rest.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
            if start.is_empty() {
                return Ok(());
            }
            self.advance(rest, start);
            rest = self.entry(start).map_err(|error| self.at_line(&error))?;
            self.advance(start, rest);
        }
    }

    /// Advances the line number from one position to a later one. Each position is given as the
    /// rest of the file.
    fn advance(&mut self, from: &str, to: &str) {
        self.line += from[..from.len() - to.len()].matches('\n').count();
    }

    fn at_line(&self, text: &str) -> String {
        format!("line {}: {text}", self.line)
    }

    fn warn(&mut self, warning: &str) {
        let warning = self.at_line(warning);
        if self.import.warnings.last() != Some(&warning) {
            self.import.warnings.push(warning);
        }
    }

    /// Warns that the file could mean something else, unless the user has said what it means.
    fn warn_if_ambiguous(&mut self, warning: &str) {
        if self.options.format.is_none() {
            self.warn(warning);
        }
    }

    fn set(&mut self, name: &str, value: String) -> Result<(), String> {
        names::value(name, &value)?;
        self.total_bytes += value.len();
        if self.total_bytes > MAX_TOTAL_BYTES {
            return Err(format!("the values total more than {} MB", MAX_TOTAL_BYTES >> 20));
        }
        if self.import.variables.get(name).is_some_and(|earlier| *earlier != value) {
            self.warn(&format!("{name} is set again, and this value replaces the earlier one"));
        }
        if matches!(name, "PATH" | "HOME") {
            self.warn(&format!(
                "{name} overrides the image's own value: unset it if it came from another machine"
            ));
        }
        self.import.variables.insert(name.into(), value);
        Ok(())
    }
}

/// Validates a name. The error does not quote it, because the text before an `=` may be a line of a
/// private key.
fn check_name(name: &str) -> Result<(), String> {
    names::variable(name).map_err(|_| {
        format!(
            "that is not a valid variable name: {}. Put a multi-line value in quotes",
            names::VARIABLE_RULE
        )
    })
}

/// Writes a `.env` file that [`parse`] reads back as the same variables.
pub fn write(variables: &Variables) -> String {
    variables.iter().map(|(name, value)| format!("{name}={}\n", quoting::quote(value))).collect()
}
