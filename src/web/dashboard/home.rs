//! `/`: every app and server, and until something is live, the way there.

use maud::{Markup, html};

use super::widgets::{ago, app_state, card, commit, newest, pill, run_state, subject, table};
use super::{Visit, settings};
use crate::control::Result;
use crate::control::views::{AppView, ServerView, Status};
use crate::model::Delivery;

pub async fn page(visit: &Visit<'_>) -> Result<(String, Markup)> {
    let status = visit.control.status(visit.caller).await?;
    let server = |ServerView { server, running, queued, .. }: &ServerView| {
        html! {
            td { strong { (server.name) } }
            td.dim { (server.host()) }
            td { @if let Some(run) = running { a href={ "/runs/" (run) } { (pill("running")) } } @else { (pill("idle")) } }
            td { (queued) " waiting" }
        }
    };
    let content = html! {
        h1 { "Overview" }
        div #overview data-live {
            @if status.apps.iter().all(|view| view.app.state.live.is_none()) { (guide(visit, &status).await?) }
            div.tiles { @for view in &status.apps { (tile(view)) } }
        }
        (card("Servers", html! {}, table(&["Server", "Host", "Now", "Queue"], &status.servers, "No servers yet.", server)))
    };
    Ok(("Overview".into(), content))
}

fn tile(
    AppView { app, url, live_release, last_run, branch_error, unapplied, .. }: &AppView,
) -> Markup {
    html! {
        article.card.tile {
            div.row { h2 { a href={ "/apps/" (app.name) } { (app.name) } } (app_state(app)) }
            @if let Some(url) = url { a.dim.cut href=(url) { (url) } }
            @if let Some(release) = live_release {
                p { strong { "v" (release.version) } " " (commit(release.commit_sha.as_ref())) " " (ago(release.entity.created_at)) }
            }
            @if let Some(error) = branch_error { p.bad.cut title=(error) { "✗ " (error) } }
            @if let Some(names) = unapplied.listed() { p.warn.cut { "Not applied yet: " (names) } }
            @if let Some(run) = last_run {
                a.row.last href={ "/runs/" (run.entity.id) } { span.cut { (subject(run)) } (run_state(run)) }
            }
        }
    }
}

async fn guide(visit: &Visit<'_>, Status { servers, apps, .. }: &Status) -> Result<Markup> {
    let deliveries = match apps.first() {
        Some(view) => {
            visit.control.history::<Delivery>(visit.caller, &view.app.name, newest(3)).await?.items
        }
        None => Vec::new(),
    };
    let step = |title: &str, done: bool, how: Markup| html! { li { div.row { h3 { (title) } (pill(if done { "ok" } else { "pending" })) } (how) } };
    Ok(html! {
        section.card {
            header { h2 { "Three steps to your first deploy" } }
            ol.guide {
                (step("Add a server", !servers.is_empty(), html! {
                    @if visit.is_operator() { pre { "cutover server add local" } } @else { p.dim { "The operator grants you one." } }
                }))
                (step("Add an app", !apps.is_empty(), html! { pre { "cutover app add NAME --repo URL" } }))
                (step("Push", deliveries.iter().any(|delivery| delivery.run_id.is_some()), html! {
                    @if let Some(view) = apps.first() {
                        p.dim { "Give the forge this webhook, with the secret that was printed:" }
                        pre { (view.webhook_url) }
                        (settings::deliveries(&deliveries, "Waiting for the first webhook…"))
                    } @else { p.dim { "Its first webhook will show here." } }
                }))
            }
        }
    })
}
