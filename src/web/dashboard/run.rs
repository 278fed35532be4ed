//! `/runs/RUN`, where a commit status leads.

use maud::{Markup, html};
use serde_json::json;

use super::widgets::{action, ago, card, commit, crumbs, run_state, subject, table, took};
use super::{Visit, graph, log};
use crate::control::Result;
use crate::control::views::RunView;
use crate::deploy::journal::CanaryReport;
use crate::model::{Role, RunState, StageState};
use crate::strategy::verdict::RequestStats;

pub async fn page(visit: &Visit<'_>, id: &str) -> Result<(String, Markup)> {
    // The run is read first: once it has ended, all of its lines are there.
    let view = visit.control.run(visit.caller, id).await?;
    let RunView { run, app, stages, canary, .. } = &view;
    let body =
        run.commit_message.as_deref().and_then(|message| Some(message.split_once('\n')?.1.trim()));
    let content = html! {
        (crumbs(app))
        div #heading data-live data-final[run.is_finished()] {
            div.heading {
                div {
                    div.row.start { h1 { (subject(run)) } (run_state(run)) }
                    p.facts {
                        span { (run.kind) @if let Some(version) = run.release_version { " of " strong { "v" (version) } } }
                        (commit(run.commit_sha.as_ref()))
                        @for fact in [run.ref_name(), run.commit_author.as_deref()].into_iter().flatten() { span { (fact) } }
                        span { (took(run.started_at, run.finished_at)) }
                        (ago(run.entity.created_at))
                    }
                }
                @if visit.may(Role::Deployer) { div.actions { (actions(&view)) } }
            }
            @for note in [body, run.request.notes.as_deref()].into_iter().flatten() { p.message.dim { (note) } }
            @if let Some(reason) = &run.reason { p.reason.bad[run.state == RunState::Failed] { (reason) } }
            @if let Some(report) = canary { (canary_card(report)) }
        }
        (card("Stages", html! {}, graph::stages(stages)))
        (log::card(visit, &view).await?)
        (card("Timeline", html! {}, graph::timeline(run, stages)))
    };
    Ok((format!("{} {app}: {}", run.kind, run.state), content))
}

fn actions(RunView { run, app, stages, canary, .. }: &RunView) -> Markup {
    let switch_and_verify = |label, class, verb: &str, question: Option<String>| {
        action(label, class, format!("POST runs/{}/{verb}", run.entity.id), json!({}), question)
    };
    html! {
        @if run.is_finished() {
            (switch_and_verify("Run again", "", "retry", run.is_deployment().then(|| format!("Run this {} of {app} again? It replaces what is live.", run.kind))))
        } @else {
            @if run.awaiting_approval || stages.iter().any(|stage| stage.state == StageState::Waiting) { (switch_and_verify("Approve", "primary", "approve", None)) }
            @if canary.is_some() { (switch_and_verify("Promote", "primary", "promote", Some("Give the canary all the traffic now?".into()))) }
            (switch_and_verify("Cancel", "", "cancel", Some("Cancel this run, and undo what it has started?".into())))
        }
    }
}

fn canary_card(CanaryReport { percent, new, old }: &CanaryReport) -> Markup {
    let row = |(name, share, RequestStats { requests, errors, p95_ms }): &(
        &str,
        u16,
        RequestStats,
    )| {
        html! { td { strong { (name) } } td { (share) "%" } td { (requests) } td { (errors) } td { (p95_ms) " ms" } }
    };
    let rows = [("New", *percent, *new), ("Old", 100_u16.saturating_sub(*percent), *old)];
    html! { section.card { header { h2 { "Canary" } } (table(&["Version", "Traffic", "Requests", "5xx", "p95"], &rows, "", row)) } }
}
