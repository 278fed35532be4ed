//! `/apps/APP`: an app's traffic, charts, runs, releases and settings.

use maud::{Markup, html};
use serde_json::json;

use super::context::{PageContent, PageContext};
use super::widgets::{
    ago, api_button, app_state, breadcrumbs, card, card_with_aside, commit, duration, newest,
    next_page_link, pill, run_state, run_title, table,
};
use super::{charts, settings};
use crate::control::Result;
use crate::control::views::AppView;
use crate::model::{App, MetricSample, Page, Paging, Release, Role, Run, Slot};

const ROWS_PER_PAGE: u32 = 10;
/// The charts show this many samples, which is one hour at the default interval.
const MAX_CHART_SAMPLES: u32 = 360;
/// The charts mark the deploys among this many of the newest runs.
const MAX_CHART_RUNS: u32 = 50;

pub async fn page(context: &PageContext<'_>, name: &str) -> Result<PageContent> {
    let PageContext { control, caller, request } = *context;
    let view = control.app(caller, name).await?;
    let paging = Paging { cursor: request.parameter("runs")?, limit: ROWS_PER_PAGE };
    let runs: Page<Run> = control.history(caller, name, paging).await?;
    let paging = Paging { cursor: request.parameter("releases")?, limit: ROWS_PER_PAGE };
    let releases: Page<Release> = control.history(caller, name, paging).await?;
    let samples: Page<MetricSample> =
        control.history(caller, name, newest(MAX_CHART_SAMPLES)).await?;
    let recent_runs: Page<Run> = control.history(caller, name, newest(MAX_CHART_RUNS)).await?;
    let traffic = control.traffic(caller, name).await?;

    let slots = html! {
        @if view.has_web_process() {
            div.slots {
                @for (slot, percent) in traffic { (slot_traffic(&view.app, slot, percent)) }
            }
        } @else {
            p.empty { "This app has only workers, so it receives no traffic." }
        }
    };
    let legend = html! { span.dim { "A dashed line marks the start of a deploy" } };
    let body = html! {
        (breadcrumbs(name))
        (heading(context, name, &view))
        div #unapplied data-live { (settings::unapplied_changes(context, &view)) }
        (card("Traffic", slots))
        (card_with_aside("Telemetry", legend, charts::all(&samples.items, &recent_runs.items)))
        (card("Runs", run_table(&runs)))
        (card("Releases", release_table(context, &view.app, &releases)))
        (settings::cards(context, &view).await?)
    };
    Ok(PageContent { title: name.into(), body })
}

fn heading(context: &PageContext, name: &str, view: &AppView) -> Markup {
    let AppView { app, url, forge_error, branch_error, .. } = view;
    html! {
        div.heading #heading data-live {
            div {
                div.row.start {
                    h1 { (name) }
                    (app_state(app))
                }
                p.dim {
                    @if let Some(url) = url {
                        a href=(url) { (url) } " · "
                    } @else if !view.has_web_process() {
                        "No web process · "
                    }
                    (app.repo) " · " code { (app.branch) }
                }
                @if let Some(error) = branch_error {
                    p.bad { "✗ " (error) }
                }
                @if let Some(error) = forge_error {
                    p.bad { "✗ Commit statuses are not getting through to the forge: " (error) }
                }
            }
            div.actions {
                a.button href={ "/apps/" (name) "/logs" } { "Logs" }
                @if context.has_role(Role::Deployer) {
                    @let call = format!("POST apps/{name}/deploy");
                    (api_button("Deploy", "primary", call, json!({}), None))
                }
            }
        }
    }
}

/// Renders what is in a slot, and the slot's share of the traffic.
fn slot_traffic(app: &App, slot: Slot, percent: u16) -> Markup {
    let status = if app.live_slot() == Some(slot)
        && let Some(version) = app.live_version()
    {
        format!("v{version}, live")
    } else if percent > 0 {
        "being deployed".into()
    } else if let Some(standby) = app.state.live.and_then(|live| live.standby) {
        format!("v{}, on standby", standby.version)
    } else {
        "idle".into()
    };
    html! {
        div.slot.(slot) {
            div.row {
                span { strong { (slot) } " " span.dim { (status) } }
                strong { (percent) "%" }
            }
            progress max="100" value=(percent) aria-label={ "Traffic to " (slot) } {}
        }
    }
}

fn run_table(runs: &Page<Run>) -> Markup {
    let cells = |run: &Run| {
        html! {
            td { (run_state(run)) }
            td.wide { a href={ "/runs/" (run.entity.id) } { (run_title(run)) } }
            td.dim { (run.kind) }
            td {
                (commit(run.commit_sha.as_ref()))
                " "
                span.dim { (run.ref_name().unwrap_or_default()) }
            }
            td.dim { (duration(run.started_at, run.finished_at)) }
            td { (ago(run.entity.created_at)) }
        }
    };
    let headings = ["State", "Run", "Kind", "Commit", "Duration", "Queued"];
    html! {
        (table(&headings, &runs.items, "No runs yet. Push, or press Deploy.", cells))
        (next_page_link(runs, "runs"))
    }
}

fn release_table(context: &PageContext, app: &App, releases: &Page<Release>) -> Markup {
    let cells = |release: &Release| release_cells(context, app, release);
    let headings = ["Release", "Commit", "Created", ""];
    html! {
        (table(&headings, &releases.items, "No releases yet.", cells))
        (next_page_link(releases, "releases"))
    }
}

fn release_cells(context: &PageContext, app: &App, release: &Release) -> Markup {
    let Release { version, commit_sha, notes, entity, run_id, previous_version, .. } = release;
    let name = &app.name;
    let is_live = app.live_version() == Some(*version);
    let compare_with = if is_live { *previous_version } else { app.live_version() };
    let call = format!("POST apps/{name}/rollback");
    let question = format!("Roll {name} back to v{version}? Database migrations are not undone.");
    html! {
        td {
            a href={ "/runs/" (run_id) } { strong { "v" (version) } }
            " "
            @if is_live { (pill("live")) }
        }
        td.wide { (commit(commit_sha.as_ref())) " " (notes.as_deref().unwrap_or_default()) }
        td { (ago(entity.created_at)) }
        td {
            div.actions {
                @if let Some(from) = compare_with {
                    a href={ "/apps/" (name) "/compare?from=" (from) "&to=" (version) } {
                        "Compare with v" (from)
                    }
                }
                @if !is_live && context.has_role(Role::Deployer) {
                    (api_button("Roll back", "", call, json!({"to": version}), Some(question)))
                }
            }
        }
    }
}
