//! Follows a run until it ends. A terminal gets one line for each stage, and a pipe gets the log.

use std::collections::{HashMap, VecDeque};
use std::io::IsTerminal;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use console::style;
use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::output::{duration, print, print_error, print_json, run_state};
use crate::control::views::{LogView, RunView};
use crate::model::{LogLine, RunKind, RunState, StageRecord, StageState, Timestamp, text};

/// How many lines from the end of a failed stage's log are printed.
const MAX_TAIL_LINES: usize = 40;
const SPINNER_INTERVAL: Duration = Duration::from_millis(100);

/// Shows a run until it ends, and returns the exit code for its result. `lines_after` waits for
/// the log lines that follow a line number.
pub async fn until_finished(
    json: bool,
    lines_after: impl AsyncFn(u64) -> Result<LogView>,
) -> Result<ExitCode> {
    let mut display = (!json && std::io::stdout().is_terminal()).then(StageDisplay::new);
    let mut after = 0;
    let view = loop {
        let LogView { lines, complete, run } = lines_after(after).await?;
        after = lines.last().map_or(after, |last| last.number);
        if let Some(display) = &mut display {
            display.update(&run.stages, lines);
        } else if !json {
            print(&lines.iter().map(LogLine::to_string).collect::<Vec<_>>().join("\n"));
        }
        if complete {
            break run;
        }
    };
    if let Some(display) = display {
        display.finish(&view.stages);
    }
    if json {
        print_json(&serde_json::to_string_pretty(&view)?);
    }
    if !matches!(view.run.state, RunState::Succeeded | RunState::RolledBack) {
        print_error(&summary(&view));
        return Ok(ExitCode::FAILURE);
    }
    if !json {
        print(&summary(&view));
    }
    Ok(ExitCode::SUCCESS)
}

/// Describes a run in one line: its kind, app, state and duration, and its reason or new release.
pub fn summary(RunView { run, app, .. }: &RunView) -> String {
    let mut summary = format!("{} of {app} {}", run.kind, run_state(run));
    if let Some(time) = final_duration(run.started_at, run.finished_at) {
        summary += &format!(" after {time}");
    }
    let went_live = run.state == RunState::Succeeded && run.kind != RunKind::Stop;
    if let Some(reason) = &run.reason {
        summary += &format!(": {}", text::first_line(reason));
    } else if went_live && let Some(version) = run.release_version {
        summary += &format!(": v{version}");
    }
    summary
}

/// Returns how long a run or a stage took, if it has both started and finished.
fn final_duration(started: Option<Timestamp>, finished: Option<Timestamp>) -> Option<String> {
    (started.is_some() && finished.is_some()).then(|| duration(started, finished))
}

/// The live view of a run in a terminal.
struct StageDisplay {
    bars: MultiProgress,
    /// The row of each stage, by the stage's name.
    rows: HashMap<String, StageRow>,
}

impl StageDisplay {
    fn new() -> Self {
        let bars = MultiProgress::with_draw_target(ProgressDrawTarget::stdout());
        Self { bars, rows: HashMap::new() }
    }

    fn update(&mut self, stages: &[StageRecord], lines: Vec<LogLine>) {
        for stage in stages {
            self.rows.entry(stage.name.clone()).or_insert_with(|| StageRow {
                bar: self.bars.add(ProgressBar::new_spinner()),
                tail: VecDeque::new(),
            });
        }
        for LogLine { stage, text, .. } in lines {
            if text.starts_with("warning: ") {
                self.bars.println(style(text::first_line(&text)).yellow().to_string()).ok();
            }
            if let Some(row) = self.rows.get_mut(&stage) {
                row.push_line(text);
            }
        }
        let name_width = stages.iter().map(|stage| stage.name.len()).max().unwrap_or(0);
        for stage in stages {
            if let Some(row) = self.rows.get(&stage.name) {
                row.render(stage, name_width);
            }
        }
        // Redraws are rate-limited, which could skip the last change before a long wait.
        for row in self.rows.values() {
            row.bar.force_draw();
        }
    }

    /// Leaves the rows on the screen, and prints the end of each failed stage's log below them.
    fn finish(self, stages: &[StageRecord]) {
        for row in self.rows.values() {
            row.bar.abandon();
        }
        let Self { bars, rows } = self;
        let failed_logs: Vec<_> = stages
            .iter()
            .filter(|stage| stage.state == StageState::Failed)
            .filter_map(|stage| Some((&stage.name, rows.get(&stage.name)?.tail.clone())))
            .collect();
        drop(rows);
        drop(bars);
        println!();
        for (name, tail) in failed_logs {
            let heading = style(format!("Last log lines of the stage {name}:")).bold();
            print(&format!("{heading}\n{}", Vec::from(tail).join("\n")));
        }
    }
}

/// One stage's line on the screen, and the last lines of its log.
struct StageRow {
    bar: ProgressBar,
    tail: VecDeque<String>,
}

impl StageRow {
    fn push_line(&mut self, line: String) {
        self.tail.push_back(line);
        if self.tail.len() > MAX_TAIL_LINES {
            self.tail.pop_front();
        }
    }

    fn render(&self, stage: &StageRecord, name_width: usize) {
        let icon = match stage.state {
            StageState::Pending => style("·").dim(),
            StageState::Running => style("{spinner}").cyan(),
            StageState::Waiting => style("?").yellow(),
            StageState::Succeeded => style("✓").green(),
            StageState::Failed => style("✗").red(),
            StageState::Skipped | StageState::Cancelled => style("-").dim(),
        };
        // The last line of a stage that succeeded says only that. The line before it says more.
        let lines_to_skip = usize::from(stage.state == StageState::Succeeded);
        let latest_line = self.tail.iter().rev().nth(lines_to_skip);
        let message = stage.reason.as_ref().or(latest_line).map_or("", String::as_str);
        let time = final_duration(stage.started_at, stage.finished_at).unwrap_or_default();

        let template = format!("{icon} {{prefix}} {{wide_msg}}");
        if let Ok(bar_style) = ProgressStyle::with_template(&template) {
            self.bar.set_style(bar_style);
        }
        self.bar.set_prefix(format!("{:name_width$} {time:>6}", stage.name));
        self.bar.set_message(text::first_line(message));
        if stage.state == StageState::Running {
            self.bar.enable_steady_tick(SPINNER_INTERVAL);
        } else {
            self.bar.disable_steady_tick();
        }
    }
}
