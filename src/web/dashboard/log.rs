//! A run's log: an excerpt of each stage on the run's page, and the whole log as a download.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use maud::{Markup, html};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use warp::reply::{Reply, Response, with_header};

use super::ansi;
use super::context::PageContext;
use super::widgets::{duration, pill};
use crate::control::views::RunView;
use crate::control::{Caller, Control, LogOptions, Result};
use crate::model::{LogLine, StageRecord, StageState, terminal};

/// How many lines are shown at the end of a stage, and on each side of a linked line.
const EXCERPT_LINES: u64 = 300;

/// The lines of one stage's log that the page shows.
#[derive(Default)]
struct Excerpt {
    /// The lines near the linked line that come before `tail`.
    near_link: Vec<ExcerptLine>,
    tail: VecDeque<ExcerptLine>,
}

struct ExcerptLine {
    line: LogLine,
    /// The number of the stage's previous line, whether or not that line is shown.
    previous: Option<u64>,
}

impl Excerpt {
    /// Adds the stage's next line. `linked` is the number of the line that the URL links to.
    fn push(&mut self, line: LogLine, linked: Option<u64>) {
        let previous = self.tail.back().map(|last| last.line.number);
        self.tail.push_back(ExcerptLine { line, previous });
        if self.tail.len() as u64 > EXCERPT_LINES
            && let Some(oldest) = self.tail.pop_front()
            && linked.is_some_and(|linked| linked.abs_diff(oldest.line.number) <= EXCERPT_LINES)
        {
            self.near_link.push(oldest);
        }
    }

    fn lines(&self) -> impl Iterator<Item = &ExcerptLine> {
        self.near_link.iter().chain(&self.tail)
    }
}

/// Renders the log on a run's page. `?line=N` adds the lines around line N. The script passes
/// `?after=N` to get only the lines that it does not have yet.
pub async fn card(
    context: &PageContext<'_>,
    RunView { run, stages, .. }: &RunView,
) -> Result<Markup> {
    let PageContext { control, caller, request } = *context;
    let id = run.entity.id.to_string();
    let linked = request.parameter::<u64>("line")?;
    let mut after = request.parameter::<u32>("after")?.unwrap_or(0).into();
    let mut excerpts = HashMap::<String, Excerpt>::new();
    loop {
        let lines = control.log(caller, &id, LogOptions { after, wait: false }).await?.lines;
        let Some(last) = lines.last() else { break };
        after = last.number;
        for line in lines {
            excerpts.entry(line.stage.clone()).or_default().push(line, linked);
        }
    }
    Ok(html! {
        section.card {
            header {
                h2 { "Log" }
                a href={ "/runs/" (id) "/log.txt" } { "Download" }
            }
            div #log data-after=(after) {
                @for stage in stages {
                    @let excerpt = excerpts.remove(&stage.name).unwrap_or_default();
                    (stage_log(stage, &excerpt, linked))
                }
            }
        }
    })
}

fn stage_log(stage: &StageRecord, excerpt: &Excerpt, linked: Option<u64>) -> Markup {
    let has_linked_line = excerpt.lines().any(|shown| Some(shown.line.number) == linked);
    let is_open =
        has_linked_line || matches!(stage.state, StageState::Failed | StageState::Running);
    html! {
        details id={ "stage-" (stage.name) } data-state=(stage.state) open[is_open] {
            summary id={ "summary-" (stage.name) } data-live {
                strong.cut { (stage.name) }
                span.dim { (duration(stage.started_at, stage.finished_at)) }
                (pill(&stage.state.to_string()))
            }
            div.log { (numbered_lines(excerpt)) }
        }
    }
}

/// Renders the lines with their numbers, and a link wherever lines have been left out.
fn numbered_lines(excerpt: &Excerpt) -> Markup {
    let numbers = excerpt.lines().map(|shown| Some(shown.line.number));
    let lines = excerpt.lines().zip([None].into_iter().chain(numbers));
    let link = |number: u64| format!("?line={number}#L{number}");
    html! {
        @for (ExcerptLine { line, previous }, previous_shown) in lines {
            @if let Some(omitted) = previous.filter(|number| Some(*number) != previous_shown) {
                div { a.gap href=(link(omitted)) { "… earlier lines" } }
            }
            div id={ "L" (line.number) } {
                a href=(link(line.number)) tabindex="-1" { (line.number) }
                span { (ansi::to_html(&line.text)) }
            }
        }
    }
}

/// Streams a run's whole log as a text file.
pub async fn download(control: Arc<Control>, caller: Caller, id: &str) -> Result<Response> {
    let id = control.run(caller, id).await?.run.entity.id.to_string();
    let disposition = format!("attachment; filename=\"{id}.log\"");
    let (sender, receiver) = mpsc::channel(1);
    tokio::spawn(send_log(control, caller, id, sender));
    let body = warp::reply::stream(ReceiverStream::new(receiver));
    let text = with_header(body, "content-type", "text/plain; charset=utf-8");
    Ok(with_header(text, "content-disposition", disposition).into_response())
}

/// Sends the log in chunks, until it ends, a read fails or the client disconnects.
async fn send_log(
    control: Arc<Control>,
    caller: Caller,
    id: String,
    sender: mpsc::Sender<Result<String>>,
) {
    let mut after = 0;
    loop {
        let lines = match control.log(caller, &id, LogOptions { after, wait: false }).await {
            Ok(log) => log.lines,
            Err(problem) => {
                sender.send(Err(problem)).await.ok();
                return;
            }
        };
        let chunk = lines.iter().map(|line| terminal::with_colours(&format!("{line}\n"))).collect();
        if sender.send(Ok(chunk)).await.is_err() {
            return;
        }
        let Some(last) = lines.last() else { return };
        after = last.number;
    }
}
