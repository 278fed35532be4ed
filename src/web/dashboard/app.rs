//! `/apps/APP`, and what its instances print.

use maud::{Markup, html};
use serde_json::json;

use super::widgets::{
    action, ago, app_state, card, commit, crumbs, newest, older, pill, run_state, subject, table,
    took,
};
use super::{Visit, ansi, charts, settings};
use crate::control::views::{AppView, Frame};
use crate::control::{Problem, Result};
use crate::model::{App, MetricSample, Page, Paging, Release, Role, Run, Slot};

/// An hour's, at the usual interval.
const READINGS: u32 = 360;
const OUTPUT_LINES: u32 = 200;

pub async fn page(visit: &Visit<'_>, name: &str) -> Result<(String, Markup)> {
    let Visit { control, caller, request } = *visit;
    let view = control.app(caller, name).await?;
    let runs: Page<Run> = control
        .history(caller, name, Paging { cursor: request.parameter("runs")?, limit: 10 })
        .await?;
    let releases: Page<Release> = control
        .history(caller, name, Paging { cursor: request.parameter("releases")?, limit: 10 })
        .await?;
    let readings: Page<MetricSample> = control.history(caller, name, newest(READINGS)).await?;
    let recent: Page<Run> = control.history(caller, name, newest(50)).await?;
    let traffic = control.traffic(caller, name).await?;
    let AppView { app, url, forge_error, branch_error, .. } = &view;

    let content = html! {
        (crumbs(name))
        div.heading #heading data-live {
            div {
                div.row.start { h1 { (name) } (app_state(app)) }
                p.dim { @if let Some(url) = url { a href=(url) { (url) } " · " } @else if !view.has_web_process() { "No web process · " } (app.repo) " · " code { (app.branch) } }
                @if let Some(error) = branch_error { p.bad { "✗ " (error) } }
                @if let Some(error) = forge_error { p.bad { "✗ Commit statuses are not getting through: " (error) } }
            }
            div.actions {
                a.button href={ "/apps/" (name) "/logs" } { "Logs" }
                @if visit.may(Role::Deployer) { (action("Deploy", "primary", format!("POST apps/{name}/deploy"), json!({}), None)) }
            }
        }
        div #unapplied data-live { (settings::unapplied(visit, &view)) }
        (card("Traffic", html! {}, html! {
            @if view.has_web_process() { div.slots { @for (slot, percent) in traffic { (slot_view(app, slot, percent)) } } }
            @else { p.empty { "This app has only workers, and takes no traffic." } }
        }))
        (card("Telemetry", html! { span.dim { "A dashed line is the start of a deploy" } }, charts::all(&readings.items, &recent.items)))
        (card("Runs", html! {}, run_table(&runs)))
        (card("Releases", html! {}, release_table(visit, app, &releases)))
        (settings::cards(visit, &view).await?)
    };
    Ok((name.into(), content))
}

fn slot_view(app: &App, slot: Slot, percent: u16) -> Markup {
    let warm = app.state.live.and_then(|live| live.standby);
    let holds = match (app.live_version().filter(|_| app.live_slot() == Some(slot)), warm) {
        (Some(version), _) => format!("v{version}, live"),
        _ if percent > 0 => "being deployed".into(),
        (_, Some(warm)) => format!("v{}, kept warm", warm.version),
        _ => "idle".into(),
    };
    html! {
        div.slot.(slot) {
            div.row { span { strong { (slot) } " " span.dim { (holds) } } strong { (percent) "%" } }
            progress max="100" value=(percent) aria-label={ "Traffic to " (slot) } {}
        }
    }
}

fn run_table(runs: &Page<Run>) -> Markup {
    let row = |run: &Run| {
        html! {
            td { (run_state(run)) }
            td.wide { a href={ "/runs/" (run.entity.id) } { (subject(run)) } }
            td.dim { (run.kind) }
            td { (commit(run.commit_sha.as_ref())) " " span.dim { (run.ref_name().unwrap_or_default()) } }
            td.dim { (took(run.started_at, run.finished_at)) }
            td { (ago(run.entity.created_at)) }
        }
    };
    html! { (table(&["State", "Run", "Kind", "Commit", "Took", "Queued"], &runs.items, "No runs yet. Push, or press Deploy.", row)) (older(runs, "runs")) }
}

fn release_table(visit: &Visit, app: &App, releases: &Page<Release>) -> Markup {
    let row =
        |Release { version, commit_sha, notes, entity, run_id, previous_version, .. }: &Release| {
            let (name, is_live) = (&app.name, app.live_version() == Some(*version));
            let from = if is_live { *previous_version } else { app.live_version() };
            let question = format!("Put v{version} of {name} live? Migrations are not taken back.");
            html! {
                td { a href={ "/runs/" (run_id) } { strong { "v" (version) } } " " @if is_live { (pill("live")) } }
                td.wide { (commit(commit_sha.as_ref())) " " (notes.as_deref().unwrap_or_default()) }
                td { (ago(entity.created_at)) }
                td { div.actions {
                    @if let Some(from) = from { a href={ "/apps/" (name) "/compare?from=" (from) "&to=" (version) } { "Compare with v" (from) } }
                    @if !is_live && visit.may(Role::Deployer) { (action("Roll back", "", format!("POST apps/{name}/rollback"), json!({"to": version}), Some(question))) }
                } }
            }
        };
    html! { (table(&["Release", "Commit", "Made", ""], &releases.items, "Nothing has gone live yet.", row)) (older(releases, "releases")) }
}

pub async fn output(visit: &Visit<'_>, name: &str) -> Result<(String, Markup)> {
    let mut frames = Vec::new();
    match visit.control.app_logs(visit.caller, name, OUTPUT_LINES, false).await {
        Ok(mut receiver) => while receiver.recv_many(&mut frames, 64).await > 0 {},
        Err(Problem::Conflict(why)) => frames.push(Frame::Error(why)),
        Err(other) => return Err(other),
    }
    let lines = html! {
        div.log {
            @for frame in &frames {
                @match frame {
                    Frame::Line { instance, text } => div { span.from { (instance) } span { (ansi::coloured(text)) } },
                    Frame::Error(error) => div { span.from { "error" } span { (error) } },
                    _ => {},
                }
            }
            @if frames.is_empty() { div { span.from { "Nothing has been printed yet." } } }
        }
    };
    let aside = html! { span.dim { "The last " (OUTPUT_LINES) " lines of each instance" } };
    Ok((
        format!("Logs of {name}"),
        html! { (crumbs(name)) h1 { "Logs" } (card("Output", aside, lines)) },
    ))
}
