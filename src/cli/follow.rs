//! Following a run: a line for each stage in a terminal, and the plain log in a pipe.

use std::collections::{HashMap, VecDeque};
use std::io::IsTerminal;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use console::style;
use indicatif::{MultiProgress, ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::output::{self, complain, print, print_json, took};
use crate::control::views::{LogView, RunView};
use crate::model::{LogLine, RunKind, RunState, StageRecord, StageState, text};

const FAILURE_LINES: usize = 40;

/// Shows the run until it ends, and exits with its result. `next` waits for the lines after a number.
pub async fn to_the_end(
    json: bool,
    next: impl AsyncFn(u64) -> Result<LogView>,
) -> Result<ExitCode> {
    let mut board = (!json && std::io::stdout().is_terminal()).then(Board::default);
    let mut after = 0;
    let view = loop {
        let LogView { lines, complete, run } = next(after).await?;
        after = lines.last().map_or(after, |last| last.number);
        match &mut board {
            Some(board) => board.update(&run.stages, lines),
            None if json => {}
            None => print(&lines.iter().map(LogLine::to_string).collect::<Vec<_>>().join("\n")),
        }
        if complete {
            break run;
        }
    };
    board.into_iter().for_each(|board| board.finish(&view.stages));
    let succeeded = matches!(view.run.state, RunState::Succeeded | RunState::RolledBack);
    if json {
        print_json(&serde_json::to_string_pretty(&view)?);
    }
    match succeeded {
        true if json => {}
        true => print(&summary(&view)),
        false => complain("error", &summary(&view)),
    }
    Ok(if succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub fn summary(RunView { run, app, .. }: &RunView) -> String {
    let made_live = run
        .release_version
        .filter(|_| run.state == RunState::Succeeded && run.kind != RunKind::Stop);
    let about = run.reason.clone().or(made_live.map(|version| format!("v{version}")));
    let time = run
        .finished_at
        .and(run.started_at)
        .map(|_| format!(" after {}", took(run.started_at, run.finished_at)));
    let about = about.map(|about| format!(": {}", text::first_line(&about))).unwrap_or_default();
    format!("{} of {app} {}{}{about}", run.kind, output::state(run), time.unwrap_or_default())
}

#[derive(Default)]
struct Board {
    bars: Option<MultiProgress>,
    /// Each stage's line on the screen, and the end of its log.
    stages: HashMap<String, (ProgressBar, VecDeque<String>)>,
}

impl Board {
    fn update(&mut self, stages: &[StageRecord], lines: Vec<LogLine>) {
        let bars = self
            .bars
            .get_or_insert_with(|| MultiProgress::with_draw_target(ProgressDrawTarget::stdout()));
        for stage in stages {
            self.stages
                .entry(stage.name.clone())
                .or_insert_with(|| (bars.add(ProgressBar::new_spinner()), VecDeque::new()));
        }
        for LogLine { stage, text, .. } in lines {
            if text.starts_with("warning: ") {
                bars.println(style(text::first_line(&text)).yellow().to_string()).ok();
            }
            if let Some((_, tail)) = self.stages.get_mut(&stage) {
                tail.push_back(text);
                tail.drain(..tail.len().saturating_sub(FAILURE_LINES));
            }
        }
        let width = stages.iter().map(|stage| stage.name.len()).max().unwrap_or(0);
        for (stage, (bar, tail)) in
            stages.iter().filter_map(|stage| Some((stage, self.stages.get(&stage.name)?)))
        {
            let mark = match stage.state {
                StageState::Pending => style("·").dim(),
                StageState::Running => style("{spinner}").cyan(),
                StageState::Waiting => style("?").yellow(),
                StageState::Succeeded => style("✓").green(),
                StageState::Failed => style("✗").red(),
                StageState::Skipped | StageState::Cancelled => style("-").dim(),
            };
            // Once a stage has succeeded, its last line says only that, and the one before says more.
            let latest = tail.iter().rev().nth(usize::from(stage.state == StageState::Succeeded));
            let said = stage.reason.as_ref().or(latest).map_or("", String::as_str);
            let time = stage
                .finished_at
                .and(stage.started_at)
                .map(|_| took(stage.started_at, stage.finished_at));
            if let Ok(look) =
                ProgressStyle::with_template(&format!("{mark} {{prefix}} {{wide_msg}}"))
            {
                bar.set_style(look);
            }
            bar.set_prefix(format!("{:width$} {:>6}", stage.name, time.unwrap_or_default()));
            bar.set_message(text::first_line(said));
            match stage.state {
                StageState::Running => bar.enable_steady_tick(Duration::from_millis(100)),
                _ => bar.disable_steady_tick(),
            }
        }
        // Drawing is rationed, and the last change before a long wait must not be the one left out.
        self.stages.values().for_each(|(bar, _)| bar.force_draw());
    }

    fn finish(self, stages: &[StageRecord]) {
        self.stages.values().for_each(|(bar, _)| bar.abandon());
        let Self { bars, stages: shown } = self;
        let failed = stages.iter().filter(|stage| stage.state == StageState::Failed);
        let ends: Vec<_> = failed
            .filter_map(|stage| Some((&stage.name, Vec::from(shown.get(&stage.name)?.1.clone()))))
            .collect();
        drop((shown, bars));
        println!();
        for (name, lines) in ends {
            print(&format!(
                "{}\n{}",
                style(format!("The end of {name}'s log:")).bold(),
                lines.join("\n")
            ));
        }
    }
}
