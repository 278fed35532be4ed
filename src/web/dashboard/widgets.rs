//! The HTML components and helpers that several pages use.

use maud::{Markup, html};
use serde_json::Value;

use crate::model::{App, CommitSha, Page, Paging, Run, RunState, Timestamp, text};

/// A time this recent is shown as "just now". Showing seconds would redraw the page at each poll.
const JUST_NOW_SECONDS: u64 = 120;
const MAX_RUN_TITLE_LENGTH: usize = 120;

/// Selects the first page of a list, which has the newest items.
pub fn newest<T>(limit: u32) -> Paging<T> {
    Paging { cursor: None, limit }
}

/// How a state such as `succeeded` is drawn.
pub struct StateStyle {
    /// The CSS class that sets the colour.
    pub class: &'static str,
    /// A symbol that shows the state without relying on colour.
    pub icon: &'static str,
}

impl StateStyle {
    pub fn of(state: &str) -> Self {
        let (class, icon) = match state {
            "succeeded" | "healthy" | "live" | "valid" | "repaired" | "obtained" | "renewed"
            | "found" | "ok" => ("good", "✓"),
            "failed" | "unhealthy" | "unrepaired" | "rejected" | "invalid" | "missing"
            | "unreachable" | "refused" => ("bad", "✗"),
            "running" | "started" => ("busy", "▸"),
            "waiting" | "degraded" | "not applied" => ("warn", "!"),
            "rolled back" | "rolled_back" => ("warn", "↩"),
            "queued" | "pending" => ("idle", "○"),
            _ => ("idle", "–"),
        };
        Self { class, icon }
    }
}

/// Renders a state as a coloured label.
pub fn pill(state: &str) -> Markup {
    let StateStyle { class, icon } = StateStyle::of(state);
    html! {
        span.pill.(class) {
            span aria-hidden="true" { (icon) }
            (state.replace('_', " "))
        }
    }
}

pub fn run_state(run: &Run) -> Markup {
    match run.state {
        RunState::Pending if run.awaiting_approval => pill("waiting"),
        RunState::Pending => pill("queued"),
        state => pill(&state.to_string()),
    }
}

pub fn app_state(app: &App) -> Markup {
    if app.state.live.is_none() {
        pill("not deployed")
    } else if app.live_slot().is_none() {
        pill("stopped")
    } else if let Some(health) = app.health() {
        pill(&health.state.to_string())
    } else {
        pill("live")
    }
}

/// Renders how long ago `time` was, with the exact time as a tooltip.
pub fn ago(time: Timestamp) -> Markup {
    let is_recent = Timestamp::now().since(time).as_secs() < JUST_NOW_SECONDS;
    let label = if is_recent { "just now".into() } else { time.ago() };
    let exact = String::from(time);
    html! { time.dim datetime=(exact) title=(exact) { (label) } }
}

/// Returns the time from `started` to `finished`, or until now if there is no end yet.
pub fn duration(started: Option<Timestamp>, finished: Option<Timestamp>) -> String {
    started.map(|started| started.format_elapsed(finished)).unwrap_or_default()
}

pub fn commit(sha: Option<&CommitSha>) -> Markup {
    html! {
        @if let Some(sha) = sha {
            code title=(sha) { (sha.short()) }
        }
    }
}

/// Describes a run in one line: by its commit message or image, or else by its kind and release.
pub fn run_title(run: &Run) -> String {
    let version = run.release_version.map(|version| format!(" · v{version}")).unwrap_or_default();
    if run.request.apply {
        return format!("apply variables{version}");
    }
    if run.reuses_release() {
        return format!("{}{version}", run.kind);
    }
    match run.commit_message.as_ref().or(run.request.image.as_ref()) {
        Some(title) => text::shorten(&text::first_line(title), MAX_RUN_TITLE_LENGTH),
        None => run.kind.to_string(),
    }
}

/// Renders a button that makes one API call, such as `POST apps/shop/deploy`. If there is a
/// `question`, the user must confirm it first.
pub fn api_button(
    label: &str,
    class: &str,
    call: String,
    body: Value,
    question: Option<String>,
) -> Markup {
    html! {
        form data-call=(call) data-body=(body) data-ask=[question] {
            button class=(class) { (label) }
        }
    }
}

/// Renders a box with a title. The script keeps `content` up to date, and finds it by an id that
/// is derived from the title.
pub fn card(title: &str, content: Markup) -> Markup {
    card_with_aside(title, html! {}, content)
}

/// Renders a [`card`] that has `aside` next to its title. The script does not update `aside`.
pub fn card_with_aside(title: &str, aside: Markup, content: Markup) -> Markup {
    let id = title.to_lowercase().replace(' ', "-");
    html! {
        section.card {
            header {
                h2 { (title) }
                (aside)
            }
            div id=(id) data-live { (content) }
        }
    }
}

/// Renders a table with one row of `cells` for each item, or `empty_text` if there are no items.
pub fn table<T>(
    headings: &[&str],
    items: &[T],
    empty_text: &str,
    cells: impl Fn(&T) -> Markup,
) -> Markup {
    html! {
        @if items.is_empty() {
            p.empty { (empty_text) }
        } @else {
            div.scroll {
                table {
                    thead {
                        tr { @for heading in headings { th scope="col" { (heading) } } }
                    }
                    tbody {
                        @for item in items { tr { (cells(item)) } }
                    }
                }
            }
        }
    }
}

/// Renders a link to the next page, if there is one, with its cursor in the query `parameter`.
pub fn next_page_link<T>(page: &Page<T>, parameter: &str) -> Markup {
    html! {
        @if let Some(cursor) = &page.next_cursor {
            a.more href={ "?" (parameter) "=" (cursor) } { "Older →" }
        }
    }
}

pub fn breadcrumbs(app: &str) -> Markup {
    html! {
        p.crumbs {
            a href="/" { "Overview" }
            " / "
            a href={ "/apps/" (app) } { (app) }
        }
    }
}
