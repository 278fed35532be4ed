//! Pruning the build cache, which is shared with whatever else builds on the same Docker.
//!
//! Its entries have no labels. One is taken to be Cutover's only if it was made while one of its
//! builds ran, and is described as one of that build's steps.

use anyhow::{Context, Result};
use bollard::query_parameters::PruneBuildOptions;
use serde::{Deserialize, Serialize};

use crate::host::docker::{Engine, Reported, plain};

use crate::model::Timestamp;

/// Where and when a build ran, and its steps as BuildKit names them.
#[derive(Serialize, Deserialize)]
pub struct Trace {
    pub node: String,
    pub from: Timestamp,
    pub until: Timestamp,
    pub steps: Vec<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Usage {
    build_cache: Option<Vec<Entry>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    #[serde(rename = "ID")]
    id: String,
    description: String,
    created_at: String,
    last_used_at: Option<String>,
}

/// Docker writes times in the daemon's own zone.
fn time(text: &str) -> Option<Timestamp> {
    let parsed =
        ::time::OffsetDateTime::parse(text, &::time::format_description::well_known::Rfc3339)
            .ok()?;
    Some(std::time::SystemTime::from(parsed).into())
}

impl Trace {
    fn made(&self, entry: &Entry) -> bool {
        // `[2/3] RUN --mount=… make` is described as `mount / from exec /bin/sh -c make`.
        let describes = |step: &String| {
            let words = step.split_once("] RUN ").map(|(_, command)| {
                command.split_whitespace().skip_while(|word| word.starts_with("--"))
            });
            let command = words.map(|words| format!("-c {}", words.collect::<Vec<_>>().join(" ")));
            let description = entry.description.split_whitespace().collect::<Vec<_>>().join(" ");
            entry.description == *step
                || command.is_some_and(|command| description.contains(&command))
        };
        time(&entry.created_at).is_some_and(|at| (self.from..=self.until).contains(&at))
            && self.steps.iter().any(describes)
    }
}

/// Prunes the entries that are `known` or made by `traces`, and were last used before `cutoff`.
/// Returns those of them that may still be there.
pub async fn prune_cache(
    engine: &Engine,
    known: &[String],
    traces: &[Trace],
    cutoff: Timestamp,
) -> Result<Vec<String>> {
    // An engine that is too old to list only the cache refuses the version.
    let usage = match engine.read::<Usage>("/v1.44/system/df?type=build-cache").await {
        Err(error) if error.is::<Reported>() => engine.read("/system/df").await,
        read => read,
    };
    let usage = usage.context("Docker cannot list its build cache")?;
    let mut ours = usage.and_then(|usage| usage.build_cache).unwrap_or_default();
    ours.retain(|entry| known.contains(&entry.id) || traces.iter().any(|trace| trace.made(entry)));
    // The newest first, as an entry cannot go while another is built on it.
    ours.sort_by_key(|entry| std::cmp::Reverse(time(&entry.created_at)));
    for entry in ours.iter().filter(|entry| {
        time(entry.last_used_at.as_ref().unwrap_or(&entry.created_at))
            .is_some_and(|used| used < cutoff)
    }) {
        let filters = Some([("id".to_owned(), vec![entry.id.clone()])].into());
        engine
            .api
            .prune_build(Some(PruneBuildOptions { all: Some(true), filters, ..Default::default() }))
            .await
            .map_err(plain)?;
    }
    Ok(ours.into_iter().map(|entry| entry.id).collect())
}
