//! Finds the release, or the release's settings, that a run is going to put live.

use anyhow::{Context, Result};

use super::journal::AutomaticRun;
use crate::model::{App, Release, Run, RunKind, Service};
use crate::pipeline::Pipeline;
use crate::store::Store;

/// The settings for a deploy, from its pipeline. A deploy of a ready image has no pipeline file, so
/// it keeps the live release's settings.
pub async fn new_settings(store: &Store, app: &App, run: &Run) -> Result<Service> {
    if run.request.image.is_some()
        && let Some(live) = store.read().live_release(app).await?
    {
        return Ok(live.service);
    }
    let plan: Option<Pipeline> = store.read().journal_entry(run.entity.id).await?;
    Ok(plan.context("the run has no plan")?.service)
}

/// The release that a rollback names, or for a restart or a stop the one that is live.
pub async fn existing(store: &Store, app: &App, run: &Run) -> Result<Release> {
    let version = run.release_version.or(app.live_version()).context("the app has no release")?;
    let release = store.read().release(app.entity.id, version).await?;
    release.with_context(|| format!("v{version} is no longer kept"))
}

/// Whether the run is a rollback to standby instances that it can use as they are.
///
/// An automatic rollback always can. One that a user asks for needs the current secrets too.
pub async fn is_standby(store: &Store, app: &App, run: &Run) -> Result<bool> {
    let (RunKind::Rollback, Some(version)) = (run.kind, run.release_version) else {
        return Ok(false);
    };
    let standby = app.state.live.and_then(|live| live.standby);
    Ok(match store.read().journal_entry::<AutomaticRun>(run.entity.id).await? {
        Some(_) => standby.is_some_and(|standby| standby.version == version),
        None => app.has_standby(version),
    })
}
