//! `/apps/APP/compare`: what differs between two releases.

use std::collections::{BTreeMap, BTreeSet};

use maud::{Markup, html};
use serde_json::{Value, json};

use super::Visit;
use super::widgets::{card, commit, crumbs, pill, table};
use crate::control::Result;
use crate::model::{Commit, text};

pub async fn page(visit: &Visit<'_>, name: &str) -> Result<(String, Markup)> {
    let Visit { control, caller, request } = *visit;
    let release = async |side: &str| {
        control.release(caller, name, &request.parameter::<String>(side)?.unwrap_or_default()).await
    };
    let (from, to) = (release("from").await?, release("to").await?);
    let (is_back, commits) =
        (to.version < from.version, control.commits_between(caller, name, &from, &to).await?);
    let title = format!("From v{} to v{}", from.version, to.version);

    let commit_row = |Commit { sha, message, author }: &Commit| {
        html! {
            td { (pill(if is_back { "removed" } else { "added" })) } td { (commit(Some(sha))) }
            td.wide { (text::first_line(message.as_deref().unwrap_or_default())) } td.dim { (author.as_deref().unwrap_or_default()) }
        }
    };
    let no_commits = if from.commit_sha == to.commit_sha {
        "The commit is the same."
    } else {
        "One is not among the other's last 200 commits."
    };
    let variable = |(key, old, new): &Difference| {
        html! { td { (pill(if old.is_null() { "added" } else if new.is_null() { "removed" } else { "changed" })) } td.wide { code { (key) } } }
    };
    let setting = |(key, old, new): &Difference| html! { td { code { (key) } } td { (old) } td.wide { (new) } };
    let content = html! {
        (crumbs(name))
        div.heading {
            h1 { (title) }
            form.add {
                input type="number" name="from" value=(from.version) aria-label="From release";
                input type="number" name="to" value=(to.version) aria-label="To release";
                button { "Compare" }
            }
        }
        div data-final {}
        (card("Commits", html! { span { (commit(from.commit_sha.as_ref())) " → " (commit(to.commit_sha.as_ref())) } }, table(&["", "Commit", "Message", "Author"], &commits, no_commits, commit_row)))
        (card("Variables", html! {}, table(&["", "Name"], &differences(&json!(from.env), &json!(to.env)), "The variables are the same.", variable)))
        (card("Settings", html! {}, table(&["Setting", "Before", "After"], &differences(&json!(from.service), &json!(to.service)), "The settings are the same.", setting)))
    };
    Ok((title, content))
}

/// A dotted key, and its value on each side.
type Difference = (String, Value, Value);

fn differences(old: &Value, new: &Value) -> Vec<Difference> {
    let (old, new) = (flatten("", old), flatten("", new));
    let sides = |key: &String| {
        (
            key.clone(),
            old.get(key).cloned().unwrap_or_default(),
            new.get(key).cloned().unwrap_or_default(),
        )
    };
    old.keys()
        .chain(new.keys())
        .collect::<BTreeSet<_>>()
        .into_iter()
        .map(sides)
        .filter(|(_, old, new)| old != new)
        .collect()
}

fn flatten(prefix: &str, value: &Value) -> BTreeMap<String, Value> {
    match value {
        Value::Object(fields) => fields
            .iter()
            .flat_map(|(key, value)| flatten(&format!("{prefix}{key}."), value))
            .collect(),
        leaf => [(prefix.trim_end_matches('.').into(), leaf.clone())].into(),
    }
}
