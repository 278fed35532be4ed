//! Prunes the build cache, which Cutover shares with anything else that builds on the same Docker.
//!
//! Cache entries have no labels. An entry counts as Cutover's only if it was created during one of
//! Cutover's builds, and its description matches one of that build's steps.

use std::time::Duration;

use anyhow::{Context, Result};
use bollard::query_parameters::PruneBuildOptions;
use serde::{Deserialize, Serialize};
use time::OffsetDateTime;
use time::format_description::well_known::Rfc3339;

use super::commands::{self, collapse_whitespace};
use crate::host::docker::{DaemonError, Docker, api_error};
use crate::host::retry::Retry;
use crate::model::Timestamp;

/// The prefix of a step that is a command from the Dockerfile, and not a name from BuildKit.
const COMMAND_PREFIX: &str = "exec ";
const BUSY_RETRY_DELAY: Duration = Duration::from_millis(200);
/// How long to wait for another client's `docker system df` to end.
const BUSY_TIMEOUT: Duration = Duration::from_secs(120);

/// The record of a build, by which its cache entries are found later.
#[derive(Serialize, Deserialize)]
pub struct Trace {
    /// The node that ran the build.
    pub node: String,
    pub from: Timestamp,
    pub until: Timestamp,
    /// The build's steps, both as BuildKit names them and as [`steps_in`] does.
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

/// Parses one of Docker's times, which are in the daemon's own time zone.
fn parse_time(text: &str) -> Option<Timestamp> {
    let parsed = OffsetDateTime::parse(text, &Rfc3339).ok()?;
    Some(std::time::SystemTime::from(parsed).into())
}

/// The steps that identify the cache entries of a Dockerfile's `RUN` instructions.
pub(super) fn steps_in(dockerfile: &str) -> impl Iterator<Item = String> {
    commands::in_dockerfile(dockerfile)
        .into_iter()
        .map(|command| format!("{COMMAND_PREFIX}{command}"))
}

impl Trace {
    /// Whether this build created the cache entry.
    fn created(&self, entry: &Entry) -> bool {
        parse_time(&entry.created_at).is_some_and(|at| (self.from..=self.until).contains(&at))
            && self.steps.iter().any(|step| describes(step, &entry.description))
    }
}

/// Whether a cache entry's `description` belongs to the build step `step`.
fn describes(step: &str, description: &str) -> bool {
    // `RUN make` is described as `mount / from exec /bin/sh -c make`. A cache mount may have
    // its id appended.
    let Some((mount, arguments)) = description.split_once(" from exec ") else {
        let is_context = step.starts_with("[internal] load ") && step.ends_with(" context");
        return step == description || (is_context && description.starts_with("local source for "));
    };
    let arguments = match arguments.rsplit_once(" with id \"") {
        Some((arguments, _)) if mount.starts_with("cached mount ") => arguments,
        _ => arguments,
    };
    let arguments = format!(" {}", collapse_whitespace(arguments));
    // An ONBUILD instruction has only BuildKit's name for it, as does any step in an older trace.
    let commands = match (step.strip_prefix(COMMAND_PREFIX), step.split_once("] ")) {
        (Some(command), _) => vec![command.into()],
        (None, Some((_, name))) => commands::in_dockerfile(name.trim_start_matches("ONBUILD ")),
        (None, None) => Vec::new(),
    };
    commands.iter().any(|command| arguments.ends_with(&format!(" {command}")))
}

async fn read_usage(docker: &Docker) -> Result<Option<Usage>> {
    // A daemon that is too old to list only the cache rejects this API version.
    match docker.read("/v1.44/system/df?type=build-cache").await {
        Err(error) if error.is::<DaemonError>() => docker.read("/system/df").await,
        read => read,
    }
}

/// Prunes the entries that are `known` or created by `traces`, and were last used before `cutoff`.
/// Returns the ids of Cutover's entries that may still exist.
pub async fn prune_cache(
    docker: &Docker,
    known: &[String],
    traces: &[Trace],
    cutoff: Timestamp,
) -> Result<Vec<String>> {
    // Docker 20.10 measures its disk usage for only one client at a time.
    let is_busy = |error: &anyhow::Error| error.to_string().contains("is already running");
    let retry = Retry::every(BUSY_RETRY_DELAY).timeout(BUSY_TIMEOUT);
    let usage = retry.run(|| read_usage(docker), is_busy).await;
    let usage = usage.context("Docker cannot list its build cache")?;
    let mut ours = usage.and_then(|usage| usage.build_cache).unwrap_or_default();
    ours.retain(|entry| {
        known.contains(&entry.id) || traces.iter().any(|trace| trace.created(entry))
    });
    // The newest come first, because an entry cannot be removed while another is built on it.
    ours.sort_by_key(|entry| std::cmp::Reverse(parse_time(&entry.created_at)));
    for entry in &ours {
        let last_used = parse_time(entry.last_used_at.as_ref().unwrap_or(&entry.created_at));
        if last_used.is_some_and(|last_used| last_used < cutoff) {
            let filters = Some([("id".to_owned(), vec![entry.id.clone()])].into());
            let options = PruneBuildOptions { all: Some(true), filters, ..Default::default() };
            docker.api.prune_build(Some(options)).await.map_err(api_error)?;
        }
    }
    Ok(ours.into_iter().map(|entry| entry.id).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trace_with_only_names_still_finds_its_entries_and_no_others() {
        let step = "[build 2/3] RUN --mount=type=cache,target=/c make   all";
        for (description, is_match) in [
            ("mount / from exec /bin/sh -c make all", true),
            ("cached mount /c from exec /bin/sh -c make all with id \"shop//c\"", true),
            ("mount / from exec /bin/sh -c make all install", false),
            ("mount / from exec /bin/sh -c cmake all", false),
            ("local source for context", false),
        ] {
            assert_eq!(describes(step, description), is_match, "{description}");
        }
        assert!(describes(r#"[2/2] ONBUILD RUN ["make", "all"]"#, "mount / from exec make all"));
    }
}
