//! Deletes what finished runs have left on this node: jobs, checkouts and unused mirrors.

use std::fs::DirEntry;

use anyhow::Result;

use super::retention::{ago, days};
use crate::deploy::Services;
use crate::model::{Period, Timestamp};
use crate::runtime::job;

/// How long a repository's mirror is kept after the last fetch that brought something new.
const MIRROR_LIFETIME: Period = days(30);

/// Removes the jobs of finished runs. A job is left behind if another node finished its run, or
/// if Docker was still creating it when its stage was interrupted.
pub(super) async fn remove_jobs(services: &Services) -> Result<()> {
    let builder = services.connections.builder().docker().await?;
    let jobs = job::list(&builder).await?;
    let unfinished = unfinished_run_ids(services).await?;
    let mut result = Ok(());
    for name in &jobs {
        if !unfinished.iter().any(|id| name.contains(id)) {
            result = result.and(job::remove(&builder, name).await);
        }
    }
    result
}

/// Removes the checkouts of finished runs. If no run is unfinished, also removes stale mirrors.
pub(super) async fn remove_checkouts_and_mirrors(services: &Services) -> Result<()> {
    // The checkouts are listed first, so that a run which starts meanwhile keeps its checkout.
    let mut garbage = list_private_folder(services, "checkouts");
    let unfinished = unfinished_run_ids(services).await?;
    garbage.retain(|checkout| {
        !unfinished.iter().any(|id| checkout.path().file_stem() == Some(id.as_ref()))
    });
    if unfinished.is_empty() {
        garbage.extend(list_private_folder(services, "mirrors").into_iter().filter(is_stale));
    }
    for entry in garbage {
        // Errors are ignored, because a run that has just ended may be removing its own checkout.
        tokio::fs::remove_dir_all(entry.path()).await.ok();
    }
    Ok(())
}

async fn unfinished_run_ids(services: &Services) -> Result<Vec<String>> {
    let runs = services.store.read().unfinished_runs().await?;
    Ok(runs.iter().map(|run| run.entity.id.to_string()).collect())
}

/// Returns the readable entries of a folder under `private` in the data folder.
fn list_private_folder(services: &Services, name: &str) -> Vec<DirEntry> {
    match services.data.join("private").join(name).read_dir() {
        Ok(entries) => entries.flatten().collect(),
        Err(_) => Vec::new(),
    }
}

fn is_stale(mirror: &DirEntry) -> bool {
    let paths = [mirror.path().join("objects/pack"), mirror.path()];
    let modified = paths.iter().find_map(|path| path.metadata().ok()?.modified().ok());
    modified.is_some_and(|modified| Timestamp::from(modified) < ago(MIRROR_LIFETIME))
}
