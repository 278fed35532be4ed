//! Pruning the build cache, which is shared with whatever else builds on the same Docker.
//!
//! Its entries have no labels. One is taken to be Cutover's only if it was made while one of its
//! builds ran, and is described as one of that build's steps.

use anyhow::{Context, Result};
use bollard::query_parameters::PruneBuildOptions;
use serde::{Deserialize, Serialize};

use super::commands::{self, squeeze};
use crate::host::docker::{DaemonError, Docker, api_error};
use crate::model::Timestamp;

/// Begins a step that is a command of the Dockerfile, and not one of BuildKit's names.
const COMMAND: &str = "exec ";

/// Where and when a build ran, and its steps: as BuildKit names them, and as [`steps_in`] does.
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

/// The steps by which the cache entries of a Dockerfile's `RUN` instructions are known.
pub(super) fn steps_in(dockerfile: &str) -> impl Iterator<Item = String> {
    commands::in_dockerfile(dockerfile).into_iter().map(|command| format!("{COMMAND}{command}"))
}

impl Trace {
    fn made(&self, entry: &Entry) -> bool {
        time(&entry.created_at).is_some_and(|at| (self.from..=self.until).contains(&at))
            && self.steps.iter().any(|step| describes(step, &entry.description))
    }
}

fn describes(step: &str, description: &str) -> bool {
    // `RUN make` is described as `mount / from exec /bin/sh -c make`, and a cache mount may have its id added.
    let Some((mount, arguments)) = description.split_once(" from exec ") else {
        let is_context = step.starts_with("[internal] load ") && step.ends_with(" context");
        return step == description || (is_context && description.starts_with("local source for "));
    };
    let arguments = match arguments.rsplit_once(" with id \"") {
        Some((arguments, _)) if mount.starts_with("cached mount ") => arguments,
        _ => arguments,
    };
    let arguments = format!(" {}", squeeze(arguments));
    // A name is all that there is of an ONBUILD instruction, or in an older trace.
    let commands = match (step.strip_prefix(COMMAND), step.split_once("] ")) {
        (Some(command), _) => vec![command.into()],
        (None, Some((_, name))) => commands::in_dockerfile(name.trim_start_matches("ONBUILD ")),
        (None, None) => Vec::new(),
    };
    commands.iter().any(|command| arguments.ends_with(&format!(" {command}")))
}

/// Prunes the entries that are `known` or made by `traces`, and were last used before `cutoff`.
/// Returns those of them that may still be there.
pub async fn prune_cache(
    docker: &Docker,
    known: &[String],
    traces: &[Trace],
    cutoff: Timestamp,
) -> Result<Vec<String>> {
    // An engine that is too old to list only the cache refuses the version.
    let usage = match docker.read::<Usage>("/v1.44/system/df?type=build-cache").await {
        Err(error) if error.is::<DaemonError>() => docker.read("/system/df").await,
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
        docker
            .api
            .prune_build(Some(PruneBuildOptions { all: Some(true), filters, ..Default::default() }))
            .await
            .map_err(api_error)?;
    }
    Ok(ours.into_iter().map(|entry| entry.id).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trace_with_only_names_still_finds_its_entries_and_no_others() {
        let step = "[build 2/3] RUN --mount=type=cache,target=/c make   all";
        for (description, is_its) in [
            ("mount / from exec /bin/sh -c make all", true),
            ("cached mount /c from exec /bin/sh -c make all with id \"shop//c\"", true),
            ("mount / from exec /bin/sh -c make all install", false),
            ("mount / from exec /bin/sh -c cmake all", false),
            ("local source for context", false),
        ] {
            assert_eq!(describes(step, description), is_its, "{description}");
        }
        assert!(describes(r#"[2/2] ONBUILD RUN ["make", "all"]"#, "mount / from exec make all"));
    }
}
