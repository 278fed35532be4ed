//! `/`: every app and server. Until an app is live, the page also has a getting-started guide.

use maud::{Markup, html};

use super::context::{PageContent, PageContext};
use super::settings;
use super::widgets::{ago, app_state, card, commit, newest, pill, run_state, run_title, table};
use crate::control::Result;
use crate::control::views::{AppView, ServerView, Status};
use crate::model::Delivery;

/// How many of the first app's webhook deliveries the guide shows.
const MAX_GUIDE_DELIVERIES: u32 = 3;

pub async fn page(context: &PageContext<'_>) -> Result<PageContent> {
    let status = context.control.status(context.caller).await?;
    let nothing_is_live = status.apps.iter().all(|view| view.app.state.live.is_none());
    let headings = ["Server", "Host", "Activity", "Queue"];
    let body = html! {
        h1 { "Overview" }
        div #overview data-live {
            @if nothing_is_live { (guide(context, &status).await?) }
            div.tiles {
                @for view in &status.apps { (app_tile(view)) }
            }
        }
        (card("Servers", table(&headings, &status.servers, "No servers yet.", server_cells)))
    };
    Ok(PageContent { title: "Overview".into(), body })
}

fn server_cells(ServerView { server, running, queued, .. }: &ServerView) -> Markup {
    html! {
        td { strong { (server.name) } }
        td.dim { (server.host()) }
        td {
            @if let Some(run) = running {
                a href={ "/runs/" (run) } { (pill("running")) }
            } @else {
                (pill("idle"))
            }
        }
        td { (queued) " waiting" }
    }
}

fn app_tile(view: &AppView) -> Markup {
    let AppView { app, url, live_release, last_run, branch_error, unapplied, .. } = view;
    html! {
        article.card.tile {
            div.row {
                h2 { a href={ "/apps/" (app.name) } { (app.name) } }
                (app_state(app))
            }
            @if let Some(url) = url {
                a.dim.cut href=(url) { (url) }
            }
            @if let Some(release) = live_release {
                p {
                    strong { "v" (release.version) }
                    " " (commit(release.commit_sha.as_ref()))
                    " " (ago(release.entity.created_at))
                }
            }
            @if let Some(error) = branch_error {
                p.bad.cut title=(error) { "✗ " (error) }
            }
            @if let Some(names) = unapplied.listed() {
                p.warn.cut { "Not applied yet: " (names) }
            }
            @if let Some(run) = last_run {
                a.row.last href={ "/runs/" (run.entity.id) } {
                    span.cut { (run_title(run)) }
                    (run_state(run))
                }
            }
        }
    }
}

async fn guide(context: &PageContext<'_>, Status { servers, apps, .. }: &Status) -> Result<Markup> {
    let PageContext { control, caller, .. } = *context;
    let mut deliveries: Vec<Delivery> = Vec::new();
    if let Some(view) = apps.first() {
        let paging = newest(MAX_GUIDE_DELIVERIES);
        deliveries = control.history(caller, &view.app.name, paging).await?.items;
    }
    let has_pushed = deliveries.iter().any(|delivery| delivery.run_id.is_some());

    let add_server = html! {
        @if context.is_operator() {
            pre { "cutover server add local" }
        } @else {
            p.dim { "Ask the operator to grant you a server." }
        }
    };
    let add_app = html! { pre { "cutover app add NAME --repo URL" } };
    let push = html! {
        @if let Some(view) = apps.first() {
            p.dim { "Add this webhook on the forge, with the secret that was printed for the app:" }
            pre { (view.webhook_url) }
            (settings::delivery_table(&deliveries, "Waiting for the first webhook…"))
        } @else {
            p.dim { "The app's first webhook will appear here." }
        }
    };
    Ok(html! {
        section.card {
            header { h2 { "Three steps to your first deploy" } }
            ol.guide {
                (guide_step("Add a server", !servers.is_empty(), add_server))
                (guide_step("Add an app", !apps.is_empty(), add_app))
                (guide_step("Push", has_pushed, push))
            }
        }
    })
}

fn guide_step(title: &str, is_done: bool, instructions: Markup) -> Markup {
    html! {
        li {
            div.row {
                h3 { (title) }
                (pill(if is_done { "ok" } else { "pending" }))
            }
            (instructions)
        }
    }
}
