//! `/runs/RUN`: one run, with its stages, log and buttons. A commit status links to this page.

use maud::{Markup, html};
use serde_json::json;

use super::context::{PageContent, PageContext};
use super::widgets::{
    ago, api_button, breadcrumbs, card, commit, duration, run_state, run_title, table,
};
use super::{graph, log};
use crate::control::Result;
use crate::control::views::RunView;
use crate::deploy::journal::CanaryReport;
use crate::model::{Role, Run, RunState, StageState};
use crate::strategy::verdict::RequestStats;

pub async fn page(context: &PageContext<'_>, id: &str) -> Result<PageContent> {
    // The run is read before its log, so a page that shows a finished run has all of its lines.
    let view = context.control.run(context.caller, id).await?;
    let RunView { run, app, stages, .. } = &view;
    let body = html! {
        (breadcrumbs(app))
        (heading(context, &view))
        (card("Stages", graph::stages(stages)))
        (log::card(context, &view).await?)
        (card("Timeline", graph::timeline(run, stages)))
    };
    Ok(PageContent { title: format!("{} {app}: {}", run.kind, run.state), body })
}

fn heading(context: &PageContext, view: &RunView) -> Markup {
    let RunView { run, canary, .. } = view;
    let commit_body =
        run.commit_message.as_deref().and_then(|message| Some(message.split_once('\n')?.1.trim()));
    html! {
        div #heading data-live data-final[run.is_finished()] {
            div.heading {
                div {
                    div.row.start {
                        h1 { (run_title(run)) }
                        (run_state(run))
                    }
                    (details(run))
                }
                @if context.has_role(Role::Deployer) {
                    div.actions { (buttons(view)) }
                }
            }
            @for note in [commit_body, run.request.notes.as_deref()].into_iter().flatten() {
                p.message.dim { (note) }
            }
            @if let Some(reason) = &run.reason {
                p.reason.bad[run.state == RunState::Failed] { (reason) }
            }
            @if let Some(report) = canary { (canary_card(report)) }
        }
    }
}

fn details(run: &Run) -> Markup {
    html! {
        p.facts {
            span {
                (run.kind)
                @if let Some(version) = run.release_version { " of " strong { "v" (version) } }
            }
            (commit(run.commit_sha.as_ref()))
            @if let Some(name) = run.ref_name() { span { (name) } }
            @if let Some(author) = &run.commit_author { span { (author) } }
            span { (duration(run.started_at, run.finished_at)) }
            (ago(run.entity.created_at))
        }
    }
}

fn buttons(RunView { run, app, stages, canary, .. }: &RunView) -> Markup {
    let button = |label, class, action: &str, question: Option<String>| {
        let call = format!("POST runs/{}/{action}", run.entity.id);
        api_button(label, class, call, json!({}), question)
    };
    if run.is_finished() {
        let question = run
            .is_deployment()
            .then(|| format!("Run this {} of {app} again? It replaces what is live.", run.kind));
        return button("Run again", "", "retry", question);
    }
    let needs_approval =
        run.awaiting_approval || stages.iter().any(|stage| stage.state == StageState::Waiting);
    let promote_question = "Send all traffic to the canary now?";
    let cancel_question = "Cancel this run, and undo what it has started?";
    html! {
        @if needs_approval {
            (button("Approve", "primary", "approve", None))
        }
        @if canary.is_some() {
            (button("Promote", "primary", "promote", Some(promote_question.into())))
        }
        (button("Cancel", "", "cancel", Some(cancel_question.into())))
    }
}

fn canary_card(CanaryReport { percent, new, old }: &CanaryReport) -> Markup {
    let cells = |(name, percent, stats): &(&str, u16, RequestStats)| {
        html! {
            td { strong { (name) } }
            td { (percent) "%" }
            td { (stats.requests) }
            td { (stats.errors) }
            td { (stats.p95_ms) " ms" }
        }
    };
    let rows = [("New", *percent, *new), ("Old", 100_u16.saturating_sub(*percent), *old)];
    html! {
        section.card {
            header { h2 { "Canary" } }
            (table(&["Version", "Traffic", "Requests", "5xx", "p95"], &rows, "", cells))
        }
    }
}
