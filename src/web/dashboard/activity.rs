//! `/events`, `/audit` and `/workers`: the pages that have a single table.

use std::time::Duration;

use maud::{Markup, html};

use super::context::{PageContent, PageContext};
use super::widgets::{ago, card, next_page_link, pill, table};
use crate::control::{Access, Result};
use crate::model::{AuditEntry, Event, Page, Paging, Period, Role, WorkerStatus};

const ROWS_PER_PAGE: u32 = 50;

pub async fn events(context: &PageContext<'_>) -> Result<PageContent> {
    let paging = Paging { cursor: context.request.parameter("cursor")?, limit: ROWS_PER_PAGE };
    let page: Page<Event> = context.control.tenant_list(context.caller, paging).await?;
    let headings = ["State", "Kind", "Subject", "Message", "When"];
    let content = html! {
        (table(&headings, &page.items, "No events yet.", event_cells))
        (next_page_link(&page, "cursor"))
    };
    Ok(single_card_page("Events", "Newest first", content))
}

fn event_cells(Event { entity, kind, subject, message, run_id, .. }: &Event) -> Markup {
    let (category, state) = kind.split_once('.').unwrap_or((kind, ""));
    html! {
        td { (pill(state)) }
        td { (category) }
        td { strong { (subject) } }
        td.wide {
            @if let Some(run) = run_id {
                a href={ "/runs/" (run) } { (message) }
            } @else {
                (message)
            }
        }
        td { (ago(entity.created_at)) }
    }
}

pub async fn audit(context: &PageContext<'_>) -> Result<PageContent> {
    context.caller.require(Access::Tenant(Role::Admin))?;
    let paging = Paging { cursor: context.request.parameter("cursor")?, limit: ROWS_PER_PAGE };
    let page: Page<AuditEntry> = context.control.tenant_list(context.caller, paging).await?;
    let headings = ["Token", "Action", "Fields", "When"];
    let content = html! {
        (table(&headings, &page.items, "No changes yet.", audit_cells))
        (next_page_link(&page, "cursor"))
    };
    Ok(single_card_page("Audit", "Who changed what", content))
}

fn audit_cells(AuditEntry { entity, actor, action, fields, .. }: &AuditEntry) -> Markup {
    html! {
        td { strong { (actor) } }
        td { code { (action) } }
        td.wide.dim { (fields.join(", ")) }
        td { (ago(entity.created_at)) }
    }
}

pub fn workers(context: &PageContext<'_>) -> Result<PageContent> {
    context.caller.require(Access::Operator(Role::Viewer))?;
    let headings = ["State", "Worker", "Last run", "Error"];
    let content = table(&headings, &context.control.workers().items, "", worker_cells);
    Ok(single_card_page("Workers", "Work in the background", content))
}

fn worker_cells(worker: &WorkerStatus) -> Markup {
    let state = if worker.last_error.is_some() {
        "failed"
    } else if worker.running {
        "running"
    } else {
        "ok"
    };
    let interval = Period(Duration::from_millis(worker.interval_ms));
    html! {
        td { (pill(state)) }
        td { strong { (worker.name) } }
        td.dim {
            @if let Some(at) = worker.last_run_at { (ago(at)) ", every " (interval) }
        }
        td.wide { (worker.last_error.as_deref().unwrap_or_default()) }
    }
}

fn single_card_page(title: &str, card_title: &str, content: Markup) -> PageContent {
    let body = html! {
        h1 { (title) }
        (card(card_title, content))
    };
    PageContent { title: title.into(), body }
}
