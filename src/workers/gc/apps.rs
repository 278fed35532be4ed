//! Deletes an app's old releases and history, and the artifacts that nothing refers to any more.

use std::collections::HashSet;

use anyhow::Result;

use super::Retention;
use crate::deploy::{Services, each};
use crate::model::{App, Artifact, Delivery, HealthResult, Id, Release, Run, RuntimeKind};
use crate::runtime::builder::Trace;
use crate::store::{JournalEntry, Tx};

const MAX_HEALTH_RESULTS: u32 = 1000;

/// Cleans up after one app. Only the node that is responsible for the app deletes its releases and
/// history, and cleans its servers. Every node cleans its own builder.
pub(super) async fn collect(services: &Services, app: App, retention: Retention) -> Result<()> {
    let mut tx = services.store.begin().await?;
    let app = tx.lock(app.entity.id).await?;
    let cutoff = Id::generate();
    let is_responsible = services.node.is_responsible_for(&app.node);
    let mut unfinished = tx.unfinished_runs().await?;
    unfinished.retain(|run| run.app_id == app.entity.id);
    let releases: Vec<Release> = tx.owned(app.entity.id).await?;
    let needed = needed_versions(&app, &releases, &unfinished, retention);
    // A running deployment may still roll back to the release that it replaced.
    let is_deploying = unfinished.iter().any(is_running_deployment);

    let in_use = unfinished.iter().map(|run| Artifact::tag_for(&app, run)).collect();
    let mut tags = Tags { in_use, of_deleted_releases: Vec::new(), cutoff };
    for release in &releases {
        if !is_responsible || is_deploying || needed.contains(&release.version) {
            tags.in_use.insert(release.artifact.tag.clone());
        } else {
            tx.delete(release.entity.id).await?;
            tags.of_deleted_releases.push(release.artifact.tag.clone());
        }
    }
    if !unfinished.iter().any(Run::is_deployment) {
        let in_use = app.state.live.map(|live| live.secret_copies()).unwrap_or_default();
        tx.delete_secret_copies(app.entity.id, &in_use).await?;
    }
    if is_responsible {
        if !is_deploying {
            delete_retired_secrets(&mut tx, &app).await?;
        }
        trim_history(&mut tx, &app, retention).await?;
    }
    tx.commit().await?;

    let mut servers_result = Ok(());
    if is_responsible {
        servers_result = clean_servers(services, &app, &releases, &tags).await;
    }
    clean_builder(services, &app, &tags).await?;
    servers_result
}

/// The artifact tags of one app, as the database had them at one moment.
struct Tags {
    /// The tags of the remaining releases and of unfinished runs.
    in_use: HashSet<String>,
    /// An adopted image has no label from Cutover, so only its release shows whose tag it is.
    of_deleted_releases: Vec<String>,
    /// An id generated at that moment. A tag contains its run's id, so the artifacts of later runs
    /// can be recognised and left alone.
    cutoff: Id<Run>,
}

impl Tags {
    /// Returns the tags to delete from a server or builder that lists the `present` ones.
    fn garbage(&self, present: impl IntoIterator<Item = String>) -> HashSet<String> {
        let is_old = |tag: &String| Artifact::run_of(tag).is_some_and(|run| run < self.cutoff);
        let old = present.into_iter().filter(is_old);
        // A deleted release's tag can be in use: releases that differ only in variables share one.
        let candidates = old.chain(self.of_deleted_releases.iter().cloned());
        candidates.filter(|tag| !self.in_use.contains(tag)).collect()
    }
}

/// Returns the versions to keep: the newest ones, the live one, its rollback target, the standby,
/// and those of unfinished runs.
fn needed_versions(
    app: &App,
    releases: &[Release],
    unfinished: &[Run],
    retention: Retention,
) -> HashSet<u32> {
    let newest = releases.iter().rev().take(retention.keep_releases.max(1) as usize);
    let live = releases.iter().find(|release| Some(release.version) == app.live_version());
    let standby = app.state.live.and_then(|live| live.standby);

    let mut needed: HashSet<_> = newest.map(|release| release.version).collect();
    needed.extend(app.live_version());
    needed.extend(live.and_then(|live| live.previous_version));
    needed.extend(standby.map(|standby| standby.version));
    needed.extend(unfinished.iter().filter_map(|run| run.release_version));
    needed
}

fn is_running_deployment(run: &Run) -> bool {
    run.is_deployment() && run.started_at.is_some() && !run.awaiting_approval
}

/// Deletes the old values of secrets that neither the live release nor the standby started with.
async fn delete_retired_secrets(tx: &mut Tx, app: &App) -> Result<()> {
    if let Some(live) = app.state.live {
        let oldest_start = live.standby.map_or(live.since, |standby| standby.since);
        tx.delete_retired_secrets(app.entity.id, oldest_start).await?;
    }
    Ok(())
}

async fn trim_history(tx: &mut Tx, app: &App, retention: Retention) -> Result<()> {
    tx.trim_runs(app, retention.keep_runs, Trace::NAME).await?;
    tx.trim::<Delivery, _>(app.entity.id, retention.keep_runs).await?;
    tx.trim::<HealthResult, _>(app.entity.id, MAX_HEALTH_RESULTS).await
}

/// Deletes unused artifacts from the app's servers, in each runtime that one of `releases` used.
async fn clean_servers(
    services: &Services,
    app: &App,
    releases: &[Release],
    tags: &Tags,
) -> Result<()> {
    let kinds: &HashSet<RuntimeKind> =
        &releases.iter().map(|release| release.service.runtime).collect();
    let servers = services.store.read().servers_of(app.entity.id).await?;
    each(&servers, |(server, _)| async move {
        for kind in kinds {
            let runtime = services.connections.runtime(server, *kind).await?;
            for tag in tags.garbage(runtime.artifacts(app).await?) {
                runtime.discard(app, &tag).await?;
            }
        }
        Ok(())
    })
    .await?;
    Ok(())
}

async fn clean_builder(services: &Services, app: &App, tags: &Tags) -> Result<()> {
    let builder = services.connections.builder().docker().await?;
    for tag in tags.garbage(builder.tags_of(app).await?) {
        builder.untag(&tag).await?;
    }
    Ok(())
}
