//! Printing.

use std::io::Write;

use comfy_table::{Table, presets};
use console::style;

use crate::model::{CommitSha, Run, RunState, Timestamp, terminal, text};

/// Prints `text`, if there is any, as whole lines. It may be anyone's, so of all that a terminal
/// obeys only colours are kept. A reader that has gone away ends the command.
pub fn print(text: &str) {
    let text = terminal::with_colours(text);
    if !text.is_empty() && writeln!(std::io::stdout(), "{}", text.trim_end_matches('\n')).is_err() {
        const KILLED_BY_SIGPIPE: i32 = 141;
        std::process::exit(KILLED_BY_SIGPIPE);
    }
}

/// Prints JSON with its data whole: the control characters that JSON may leave bare are escaped.
pub fn print_json(json: &str) {
    let mut escaped = String::with_capacity(json.len());
    for c in json.chars() {
        match c {
            '\x7f'..='\u{9f}' => escaped += &format!("\\u{:04x}", u32::from(c)),
            _ => escaped.push(c),
        }
    }
    print(&escaped);
}

pub fn complain(level: &str, text: &str) {
    let text = terminal::with_colours(text);
    let label = style(format!("{level}:")).for_stderr().bold();
    eprintln!("{} {text}", if level == "error" { label.red() } else { label.yellow() });
}

pub fn warn_of(warnings: &[String]) {
    warnings.iter().for_each(|warning| complain("warning", warning));
}

/// Cells hold users' text, so each is cut down to one harmless line.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header);
    table.add_rows(
        rows.into_iter().map(|row| row.map(|cell| text::shorten(&text::first_line(&cell), 110))),
    );
    table.column_iter_mut().for_each(|column| {
        column.set_padding((0, 2));
    });
    table.trim_fmt()
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub fn version(version: Option<u32>) -> String {
    or_dash(version.map(|version| format!("v{version}")))
}

pub fn commit(sha: Option<&CommitSha>) -> String {
    or_dash(sha.map(CommitSha::short))
}

pub fn state(run: &Run) -> String {
    match run.state {
        RunState::Pending if run.awaiting_approval => "waiting".into(),
        RunState::Pending => "queued".into(),
        state => state.to_string(),
    }
}

pub fn took(started: Option<Timestamp>, finished: Option<Timestamp>) -> String {
    or_dash(started.map(|started| started.format_elapsed(finished)))
}
