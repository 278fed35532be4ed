//! Files of variables: `.env` files, and what other tools export.
//!
//! No mistake or warning quotes a value, as any of them may be a secret.

mod entry;
mod json;
mod quoting;
mod references;
#[cfg(test)]
mod tests;

use crate::model::{Variables, names, text, words};

words! {
    /// Whose rules a file follows, where the file itself does not show it.
    Format {
        Dotenv = "dotenv",
        Compose = "compose",
        Docker = "docker",
        Heroku = "heroku",
        Shell = "shell",
        Systemd = "systemd",
    }
}

/// References can multiply a small file's size.
const LARGEST_TOTAL: usize = 4 << 20;

#[derive(Default)]
pub struct Options {
    /// With none, it is told from the file.
    pub format: Option<Format>,
    /// Whether `${NAME}` is filled in.
    pub expand: bool,
    /// Whether the values are secrets, of which not even what follows a `$` is shown.
    pub secret: bool,
    /// For the names that the file does not set itself.
    pub environment: Variables,
}

#[derive(Debug, Default, PartialEq)]
pub struct Import {
    pub variables: Variables,
    pub warnings: Vec<String>,
}

/// Every variable in the file, or the first mistake with its line.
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

/// `heroku config -s` doubles a backslash in single quotes, which no other tool does. A file is
/// taken to be its output if Heroku would write the same, to the letter.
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
        "the file looks like the output of `heroku config -s`, so `\\\\` is read as one backslash in {}. To keep both, add --format dotenv",
        names.join(", ")
    ));
    Some(import)
}

/// The state of reading one file.
struct Reader<'a> {
    options: &'a Options,
    format: Format,
    /// The line that the present entry starts on.
    line: usize,
    total: usize,
    import: Import,
}

impl<'a> Reader<'a> {
    fn new(options: &'a Options, format: Format) -> Self {
        Self { options, format, line: 1, total: 0, import: Import::default() }
    }

    fn read(&mut self, source: &str) -> Result<(), String> {
        let is_from_vercel = source.trim_start().starts_with("# Created by Vercel CLI");
        let mut rest = source;
        loop {
            // Files that were joined with `cat` have a byte-order mark in the middle.
            let start = rest.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
            if start.is_empty() {
                return Ok(());
            }
            self.pass(rest, start);
            rest = self.entry(start, is_from_vercel).map_err(|mistake| self.at_line(&mistake))?;
            self.pass(start, rest);
        }
    }

    /// Counts the lines between two places in the file.
    fn pass(&mut self, from: &str, to: &str) {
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
    fn doubt(&mut self, warning: &str) {
        if self.options.format.is_none() {
            self.warn(warning);
        }
    }

    fn set(&mut self, name: &str, value: String) -> Result<(), String> {
        names::value(name, &value)?;
        self.total += value.len();
        if self.total > LARGEST_TOTAL {
            return Err(format!("the values come to more than {} MB", LARGEST_TOTAL >> 20));
        }
        if self.import.variables.get(name).is_some_and(|earlier| *earlier != value) {
            self.warn(&format!("{name} is set again, and this value is the one that counts"));
        }
        if matches!(name, "PATH" | "HOME") {
            self.warn(&format!(
                "{name} replaces the image's own: unset it if it is that of another machine"
            ));
        }
        self.import.variables.insert(name.into(), value);
        Ok(())
    }
}

/// Checks a name without repeating it: what stands before an `=` may be a line of a key.
fn check_name(name: &str) -> Result<(), String> {
    names::variable(name).map_err(|_| {
        format!(
            "that is no variable's name: {}. A value of several lines goes in quotes",
            names::VARIABLE_RULE
        )
    })
}

/// A file that [`parse`] reads back as the same variables.
pub fn write(variables: &Variables) -> String {
    variables.iter().map(|(name, value)| format!("{name}={}\n", quoting::quote(value))).collect()
}
