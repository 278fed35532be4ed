//! The pieces that pages share.

use maud::{Markup, html};
use serde_json::Value;

use crate::model::{App, CommitSha, Page, Paging, Run, RunState, Timestamp, text};

pub fn newest<T>(limit: u32) -> Paging<T> {
    Paging { cursor: None, limit }
}

/// A state's class, and the sign that tells it without colour.
pub fn tone(state: &str) -> (&'static str, &'static str) {
    match state {
        "succeeded" | "healthy" | "live" | "valid" | "repaired" | "obtained" | "renewed"
        | "found" | "ok" => ("good", "✓"),
        "failed" | "unhealthy" | "unrepaired" | "rejected" | "invalid" | "missing"
        | "unreachable" | "refused" => ("bad", "✗"),
        "running" | "started" => ("busy", "▸"),
        "waiting" | "degraded" | "not applied" => ("warn", "!"),
        "rolled back" | "rolled_back" => ("warn", "↩"),
        "queued" | "pending" => ("idle", "○"),
        _ => ("idle", "–"),
    }
}

pub fn pill(state: &str) -> Markup {
    let (class, sign) = tone(state);
    html! { span.pill.(class) { span aria-hidden="true" { (sign) } (state.replace('_', " ")) } }
}

pub fn run_state(run: &Run) -> Markup {
    match run.state {
        RunState::Pending => pill(if run.awaiting_approval { "waiting" } else { "queued" }),
        state => pill(&state.to_string()),
    }
}

pub fn app_state(app: &App) -> Markup {
    match (app.state.live, app.live_slot(), app.health()) {
        (None, ..) => pill("not deployed"),
        (_, None, _) => pill("stopped"),
        (.., Some(health)) => pill(&health.state.to_string()),
        _ => pill("live"),
    }
}

pub fn ago(time: Timestamp) -> Markup {
    // Seconds would have the page redrawn at each poll.
    let words =
        if Timestamp::now().since(time).as_secs() < 120 { "just now".into() } else { time.ago() };
    html! { time.dim datetime=(String::from(time)) title=(String::from(time)) { (words) } }
}

/// From start to end, or until now.
pub fn took(started: Option<Timestamp>, finished: Option<Timestamp>) -> String {
    started.map(|started| started.format_elapsed(finished)).unwrap_or_default()
}

pub fn commit(sha: Option<&CommitSha>) -> Markup {
    html! { @if let Some(sha) = sha { code title=(sha) { (sha.short()) } } }
}

/// A run in one line.
pub fn subject(run: &Run) -> String {
    let about = run
        .commit_message
        .as_ref()
        .or(run.request.image.as_ref())
        .map(|about| text::shorten(&text::first_line(about), 120));
    match (run.reuses_release(), run.release_version, about) {
        (_, version, _) if run.request.apply => {
            let version = version.map(|version| format!(" · v{version}")).unwrap_or_default();
            format!("apply variables{version}")
        }
        (true, Some(version), _) => format!("{} · v{version}", run.kind),
        (false, _, Some(about)) => about,
        _ => run.kind.to_string(),
    }
}

/// A button that makes one call to the API, such as `POST apps/shop/deploy`, after `question` if there is one.
pub fn action(
    label: &str,
    class: &str,
    call: String,
    body: Value,
    question: Option<String>,
) -> Markup {
    html! { form data-call=(call) data-body=(body) data-ask=[question] { button class=(class) { (label) } } }
}

/// The script keeps `content` up to date.
pub fn card(title: &str, aside: Markup, content: Markup) -> Markup {
    let id = title.to_lowercase().replace(' ', "-");
    html! { section.card { header { h2 { (title) } (aside) } div id=(id) data-live { (content) } } }
}

pub fn table<T>(heads: &[&str], items: &[T], empty: &str, cells: impl Fn(&T) -> Markup) -> Markup {
    html! {
        @if items.is_empty() { p.empty { (empty) } } @else {
            div.scroll { table {
                thead { tr { @for head in heads { th scope="col" { (head) } } } }
                tbody { @for item in items { tr { (cells(item)) } } }
            } }
        }
    }
}

pub fn older<T>(page: &Page<T>, parameter: &str) -> Markup {
    html! { @if let Some(cursor) = &page.next_cursor { a.more href={ "?" (parameter) "=" (cursor) } { "Older →" } } }
}

pub fn crumbs(app: &str) -> Markup {
    html! { p.crumbs { a href="/" { "Overview" } " / " a href={ "/apps/" (app) } { (app) } } }
}
