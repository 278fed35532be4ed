//! Prints text, JSON, warnings and tables, and formats the values in table cells.

use std::io::Write;

use comfy_table::{Table, presets};
use console::{Color, style};

use crate::model::{CommitSha, Run, RunState, Timestamp, terminal, text};

/// The exit code that a shell reports for a process that was killed by SIGPIPE.
const BROKEN_PIPE_EXIT_CODE: i32 = 141;
const MAX_CELL_LENGTH: usize = 110;

/// Prints `text` as whole lines, unless it is empty. The text may be untrusted, so every escape
/// sequence except colours is removed. The process exits if standard output has been closed.
pub fn print(text: &str) {
    let text = terminal::with_colours(text);
    if !text.is_empty() && writeln!(std::io::stdout(), "{}", text.trim_end_matches('\n')).is_err() {
        std::process::exit(BROKEN_PIPE_EXIT_CODE);
    }
}

/// Prints JSON without losing data. The control characters that JSON allows unescaped are escaped
/// first, because [`print`] would remove them.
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

pub fn print_error(text: &str) {
    print_to_stderr("error:", Color::Red, text);
}

pub fn print_warning(text: &str) {
    print_to_stderr("warning:", Color::Yellow, text);
}

pub fn print_warnings(warnings: &[String]) {
    for warning in warnings {
        print_warning(warning);
    }
}

pub fn print_note(text: &str) {
    print_to_stderr("note:", Color::Yellow, text);
}

fn print_to_stderr(label: &str, colour: Color, text: &str) {
    let label = style(label).for_stderr().bold().fg(colour);
    eprintln!("{label} {}", terminal::with_colours(text));
}

/// Lays out a table. Cells contain users' text, so each is cut to one short line with no control
/// characters.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let shorten = |cell: String| text::shorten(&text::first_line(&cell), MAX_CELL_LENGTH);
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header);
    table.add_rows(rows.into_iter().map(|row| row.map(shorten)));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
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

/// Returns a run's state, with a pending run shown as `waiting` (for approval) or `queued`.
pub fn run_state(run: &Run) -> String {
    match run.state {
        RunState::Pending if run.awaiting_approval => "waiting".into(),
        RunState::Pending => "queued".into(),
        state => state.to_string(),
    }
}

/// Returns the time from `started` to `finished`, or until now if there is no end yet.
pub fn duration(started: Option<Timestamp>, finished: Option<Timestamp>) -> String {
    or_dash(started.map(|started| started.format_elapsed(finished)))
}
