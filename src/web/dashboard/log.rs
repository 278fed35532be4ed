//! A run's log: on its page, the end of each stage's; and whole, as a download.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use maud::{Markup, html};
use tokio_stream::wrappers::ReceiverStream;
use warp::reply::{Reply, Response, with_header};

use super::widgets::{pill, took};
use super::{Visit, ansi};
use crate::control::views::RunView;
use crate::control::{Caller, Control, LogOptions, Problem, Result};
use crate::model::{LogLine, StageState, terminal};

/// How many lines are shown at a stage's end, and on each side of a line that is linked to.
const SHOWN: u64 = 300;

/// What is shown of one stage's log. Each line has the number of the stage's line before it, if any.
#[derive(Default)]
struct Excerpt {
    linked: Vec<(Option<u64>, LogLine)>,
    end: VecDeque<(Option<u64>, LogLine)>,
    last: Option<u64>,
}

/// `?line=` adds the lines around one. With `?after=`, the script asks only for those that it lacks.
pub async fn card(visit: &Visit<'_>, RunView { run, stages, .. }: &RunView) -> Result<Markup> {
    let (id, linked) = (run.entity.id.to_string(), visit.request.parameter::<u64>("line")?);
    let mut after = visit.request.parameter::<u32>("after")?.unwrap_or(0).into();
    let mut excerpts = HashMap::<String, Excerpt>::new();
    loop {
        let lines =
            visit.control.log(visit.caller, &id, LogOptions { after, wait: false }).await?.lines;
        let Some(last) = lines.last() else { break };
        after = last.number;
        for line in lines {
            let excerpt = excerpts.entry(line.stage.clone()).or_default();
            excerpt.end.push_back((excerpt.last.replace(line.number), line));
            if excerpt.end.len() as u64 > SHOWN {
                excerpt.linked.extend(excerpt.end.pop_front().filter(|(_, line)| {
                    linked.is_some_and(|linked| linked.abs_diff(line.number) <= SHOWN)
                }));
            }
        }
    }
    Ok(html! {
        section.card {
            header { h2 { "Log" } a href={ "/runs/" (id) "/log.txt" } { "Download" } }
            div #log data-after=(after) {
                @for stage in stages {
                    @let excerpt = excerpts.remove(&stage.name).unwrap_or_default();
                    @let lines: Vec<_> = excerpt.linked.iter().chain(&excerpt.end).collect();
                    @let is_linked = lines.iter().any(|(_, line)| Some(line.number) == linked);
                    details id={ "stage-" (stage.name) } data-state=(stage.state) open[is_linked || matches!(stage.state, StageState::Failed | StageState::Running)] {
                        summary id={ "summary-" (stage.name) } data-live {
                            strong.cut { (stage.name) } span.dim { (took(stage.started_at, stage.finished_at)) } (pill(&stage.state.to_string()))
                        }
                        div.log { (numbered(&lines)) }
                    }
                }
            }
        }
    })
}

fn numbered(lines: &[&(Option<u64>, LogLine)]) -> Markup {
    let shown_before = [None].into_iter().chain(lines.iter().map(|(_, line)| Some(line.number)));
    let link = |number: u64| format!("?line={number}#L{number}");
    html! {
        @for ((before, line), shown_before) in lines.iter().zip(shown_before) {
            @if let Some(before) = before.filter(|_| *before != shown_before) { div { a.gap href=(link(before)) { "… earlier lines" } } }
            div id={ "L" (line.number) } { a href=(link(line.number)) tabindex="-1" { (line.number) } span { (ansi::coloured(&line.text)) } }
        }
    }
}

pub async fn download(control: Arc<Control>, caller: Caller, id: &str) -> Result<Response> {
    let id = control.run(caller, id).await?.run.entity.id.to_string();
    let disposition = format!("attachment; filename=\"{id}.log\"");
    let (parts, receiver) = tokio::sync::mpsc::channel::<Result<String, Problem>>(1);
    tokio::spawn(async move {
        let mut after = Some(0);
        while let Some(known) = after {
            let lines = control
                .log(caller, &id, LogOptions { after: known, wait: false })
                .await
                .map(|log| log.lines);
            after = lines.as_ref().ok().and_then(|lines| Some(lines.last()?.number));
            let sent = parts
                .send(lines.map(|lines| {
                    lines.iter().map(|line| terminal::with_colours(&format!("{line}\n"))).collect()
                }))
                .await;
            after = after.filter(|_| sent.is_ok());
        }
    });
    let text = with_header(
        warp::reply::stream(ReceiverStream::new(receiver)),
        "content-type",
        "text/plain; charset=utf-8",
    );
    Ok(with_header(text, "content-disposition", disposition).into_response())
}
