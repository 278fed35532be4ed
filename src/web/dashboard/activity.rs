//! Events, the audit log and the workers.

use maud::{Markup, html};

use super::Visit;
use super::widgets::{ago, card, older, pill, table};
use crate::control::{Access, Result};
use crate::model::{AuditEntry, Event, Page, Paging, Period, Role, WorkerStatus};

fn titled(title: &str, about: &str, content: Markup) -> Result<(String, Markup)> {
    Ok((title.into(), html! { h1 { (title) } (card(about, html! {}, content)) }))
}

pub async fn events(visit: &Visit<'_>) -> Result<(String, Markup)> {
    let page: Page<Event> = visit
        .control
        .tenant_list(visit.caller, Paging { cursor: visit.request.parameter("cursor")?, limit: 50 })
        .await?;
    let row = |Event { entity, kind, subject, message, run_id, .. }: &Event| {
        let (what, state) = kind.split_once('.').unwrap_or((kind, ""));
        html! {
            td { (pill(state)) } td { (what) } td { strong { (subject) } }
            td.wide { @if let Some(run) = run_id { a href={ "/runs/" (run) } { (message) } } @else { (message) } }
            td { (ago(entity.created_at)) }
        }
    };
    let heads = ["State", "Kind", "Of", "About", "When"];
    titled(
        "Events",
        "Newest first",
        html! { (table(&heads, &page.items, "Nothing has happened yet.", row)) (older(&page, "cursor")) },
    )
}

pub async fn audit(visit: &Visit<'_>) -> Result<(String, Markup)> {
    visit.caller.require(Access::Tenant(Role::Admin))?;
    let page: Page<AuditEntry> = visit
        .control
        .tenant_list(visit.caller, Paging { cursor: visit.request.parameter("cursor")?, limit: 50 })
        .await?;
    let row = |AuditEntry { entity, actor, action, fields, .. }: &AuditEntry| {
        html! { td { strong { (actor) } } td { code { (action) } } td.wide.dim { (fields.join(", ")) } td { (ago(entity.created_at)) } }
    };
    let heads = ["Token", "Did", "With", "When"];
    titled(
        "Audit",
        "Who changed what",
        html! { (table(&heads, &page.items, "Nothing has been changed yet.", row)) (older(&page, "cursor")) },
    )
}

pub fn workers(visit: &Visit<'_>) -> Result<(String, Markup)> {
    visit.caller.require(Access::Operator(Role::Viewer))?;
    let row = |WorkerStatus { name, interval_ms, running, last_run_at, last_error, .. }: &WorkerStatus| {
        html! {
            td { (pill(if last_error.is_some() { "failed" } else if *running { "running" } else { "ok" })) }
            td { strong { (name) } }
            td.dim { @if let Some(at) = last_run_at { (ago(*at)) ", every " (Period(std::time::Duration::from_millis(*interval_ms))) } }
            td.wide { (last_error.as_deref().unwrap_or_default()) }
        }
    };
    titled(
        "Workers",
        "Work in the background",
        table(&["State", "Worker", "Last run", "Error"], &visit.control.workers().items, "", row),
    )
}
