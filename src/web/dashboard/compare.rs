//! `/apps/APP/compare`: the differences between two releases.

use std::collections::{BTreeMap, BTreeSet};

use maud::{Markup, html};
use serde_json::{Value, json};

use super::context::{PageContent, PageContext};
use super::widgets::{breadcrumbs, card, card_with_aside, commit, pill, table};
use crate::control::Result;
use crate::model::{Commit, Release, text};

pub async fn page(context: &PageContext<'_>, name: &str) -> Result<PageContent> {
    let PageContext { control, caller, request } = *context;
    let release = async |parameter: &str| {
        let version = request.parameter::<String>(parameter)?.unwrap_or_default();
        control.release(caller, name, &version).await
    };
    let from = release("from").await?;
    let to = release("to").await?;
    let commits = control.commits_between(caller, name, &from, &to).await?;
    let title = format!("From v{} to v{}", from.version, to.version);
    let body = html! {
        (breadcrumbs(name))
        div.heading {
            h1 { (title) }
            form.add {
                input type="number" name="from" value=(from.version) aria-label="From release";
                input type="number" name="to" value=(to.version) aria-label="To release";
                button { "Compare" }
            }
        }
        // Releases never change, so the script does not need to poll.
        div data-final {}
        (commits_card(&from, &to, &commits))
        (variables_card(&from, &to))
        (settings_card(&from, &to))
    };
    Ok(PageContent { title, body })
}

fn commits_card(from: &Release, to: &Release, commits: &[Commit]) -> Markup {
    let change = if to.version < from.version { "removed" } else { "added" };
    let cells = |Commit { sha, message, author }: &Commit| {
        html! {
            td { (pill(change)) }
            td { (commit(Some(sha))) }
            td.wide { (text::first_line(message.as_deref().unwrap_or_default())) }
            td.dim { (author.as_deref().unwrap_or_default()) }
        }
    };
    let empty_text = if from.commit_sha == to.commit_sha {
        "The commit is the same."
    } else {
        "The older release was not found in the newer release's last 200 commits."
    };
    let range = html! {
        span { (commit(from.commit_sha.as_ref())) " → " (commit(to.commit_sha.as_ref())) }
    };
    let headings = ["", "Commit", "Message", "Author"];
    card_with_aside("Commits", range, table(&headings, commits, empty_text, cells))
}

fn variables_card(from: &Release, to: &Release) -> Markup {
    let cells = |Difference { key, old, new }: &Difference| {
        let change = match (old, new) {
            (Value::Null, _) => "added",
            (_, Value::Null) => "removed",
            _ => "changed",
        };
        html! {
            td { (pill(change)) }
            td.wide { code { (key) } }
        }
    };
    let changes = differences(&json!(from.env), &json!(to.env));
    card("Variables", table(&["", "Name"], &changes, "The variables are the same.", cells))
}

fn settings_card(from: &Release, to: &Release) -> Markup {
    let cells = |Difference { key, old, new }: &Difference| {
        html! {
            td { code { (key) } }
            td { (old) }
            td.wide { (new) }
        }
    };
    let changes = differences(&json!(from.service), &json!(to.service));
    let headings = ["Setting", "Before", "After"];
    card("Settings", table(&headings, &changes, "The settings are the same.", cells))
}

/// A value that differs between two JSON objects. It is null on a side that does not have it.
struct Difference {
    /// The path to the value, such as `health.kind`.
    key: String,
    old: Value,
    new: Value,
}

fn differences(old: &Value, new: &Value) -> Vec<Difference> {
    let old = flatten("", old);
    let new = flatten("", new);
    let keys: BTreeSet<_> = old.keys().chain(new.keys()).collect();
    keys.into_iter()
        .map(|key| Difference {
            key: key.clone(),
            old: old.get(key).cloned().unwrap_or_default(),
            new: new.get(key).cloned().unwrap_or_default(),
        })
        .filter(|difference| difference.old != difference.new)
        .collect()
}

/// Turns nested objects into one map with dotted keys.
fn flatten(prefix: &str, value: &Value) -> BTreeMap<String, Value> {
    match value {
        Value::Object(fields) => fields
            .iter()
            .flat_map(|(key, value)| flatten(&format!("{prefix}{key}."), value))
            .collect(),
        leaf => [(prefix.trim_end_matches('.').into(), leaf.clone())].into(),
    }
}
