//! The `catch-up` worker. It finds the pushes that no webhook reported.
//!
//! Forges do not retry, so those are the pushes made while Cutover was down. For an app that polls,
//! they are all pushes.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::Semaphore;

use super::RunsOn;
use super::long_running::LongRunning;
use super::per_app::supervise;
use crate::deploy::{Services, repos};
use crate::engine::intake::{self, Decision};
use crate::host::retry::Retry;
use crate::model::{Alert, App, Commit, CommitSha, Id, Node, Period, RefUpdate, Timestamp};
use crate::source::{Heads, Repository, Revision};
use crate::store::Store;

/// How many commits with a skip marker to go back through, in search of one without.
const MAX_SKIPPED_COMMITS: usize = 100;
const MAX_CONCURRENT_CHECKS: usize = 4;
const NODES_POLL_INTERVAL: Duration = Duration::from_secs(5);
const FIRST_BACKOFF: Duration = Duration::from_secs(5);
const MAX_BACKOFF: Duration = Duration::from_secs(600);

pub const WORKER: LongRunning = LongRunning {
    name: "catch-up",
    runs_on: RunsOn::EveryNode,
    run: |services| Box::pin(run(services)),
};

/// Checks all apps, and starts over whenever a node is lost.
async fn run(services: Arc<Services>) {
    loop {
        tokio::select! {
            () = check_all_apps(&services) => {}
            () = wait_for_lost_node(&services.store), if services.store.is_shared() => {}
        }
    }
}

/// Returns when a node has gone. Webhooks may have been sent to it after it stopped responding.
async fn wait_for_lost_node(store: &Store) {
    let mut known = Vec::new();
    loop {
        if let Ok(nodes) = store.read().all::<Node>().await {
            let ids: Vec<_> = nodes.iter().map(|node| node.entity.id).collect();
            if known.iter().any(|id| !ids.contains(id)) {
                return;
            }
            known = ids;
        }
        tokio::time::sleep(NODES_POLL_INTERVAL).await;
    }
}

/// Checks each app that polls, and each app that is old enough to have missed a webhook.
async fn check_all_apps(services: &Arc<Services>) {
    let limit = Arc::new(Semaphore::new(MAX_CONCURRENT_CHECKS));
    let started = Timestamp::now();
    let key =
        |app: &App| (app.poll.is_some() || app.entity.created_at < started).then_some(app.poll);
    let task = |app: &App| follow_branch(services.clone(), limit.clone(), app.entity.id, app.poll);
    supervise(services, key, task).await;
}

/// Checks the app's branch until a check succeeds. If the app polls, repeats that every `poll`.
async fn follow_branch(
    services: Arc<Services>,
    limit: Arc<Semaphore>,
    app: Id<App>,
    poll: Option<Period>,
) {
    let mut last_tip = None;
    let mut backoff = Retry::doubling(FIRST_BACKOFF, MAX_BACKOFF);
    let mut failed_before = false;
    loop {
        let permit = limit.acquire().await;
        let result = check_branch(&services, app, &mut last_tip).await;
        drop(permit);
        match (result, poll) {
            (Ok(()), None) => return,
            (Ok(()), Some(period)) => {
                failed_before = false;
                backoff.reset();
                tokio::time::sleep(period.0).await;
            }
            (Err(error), _) => {
                tracing::warn!(%app, "cannot look for missed pushes: {error:#}");
                // One failure may be transient, and an app that does not poll has its webhook.
                if failed_before && poll.is_some() {
                    let message = format!("polling fails, so no push is deployed: {error:#}");
                    alert_unreachable(&services.store, app, &message).await.ok();
                }
                failed_before = true;
                backoff.wait().await;
            }
        }
    }
}

/// Queues a run if the app's branch has a commit that was missed. `last_tip` is the tip that the
/// last check handled, so that a tip which needs no run is fetched only once.
async fn check_branch(
    services: &Services,
    app: Id<App>,
    last_tip: &mut Option<CommitSha>,
) -> Result<()> {
    let app = services.store.read().get(app).await?;
    let repository = repos::open(services, &app).await?;
    let mut heads = repository.heads().await?;
    update_branch_alert(&services.store, &app, &heads).await?;
    let Some(tip) = heads.branches.remove(&app.branch) else { return Ok(()) };
    if last_tip.as_ref() != Some(&tip)
        && let Some(commit) = missed_commit(services, &app, &repository, &tip).await?
    {
        let mut tx = services.store.begin().await?;
        let app = tx.lock(app.entity.id).await?;
        // The push has no `before`, as a webhook may have reported a newer commit since the fetch.
        if intake::is_missed_push(&mut tx, &app, &commit.sha).await?
            && let Decision::Queued(run) =
                intake::submit(&mut tx, &app, &RefUpdate::push(app.branch_ref(), None, commit))
                    .await?
        {
            tracing::info!(app = app.name, %run, "caught up with {}", app.branch);
        }
        tx.commit().await?;
    }
    *last_tip = Some(tip);
    Ok(())
}

async fn alert_unreachable(store: &Store, app: Id<App>, message: &str) -> Result<()> {
    let mut tx = store.begin().await?;
    let app = tx.lock(app).await?;
    tx.clear_alerts(app.entity.id, &[Alert::BranchMissing]).await?;
    tx.raise_alert(&app, Alert::BranchUnreachable, message).await?;
    tx.commit().await
}

/// Raises an alert if the app's branch is gone, and clears it when the branch is back.
async fn update_branch_alert(store: &Store, app: &App, heads: &Heads) -> Result<()> {
    let awaits_first_push = heads.branches.is_empty() && app.state.live.is_none();
    let is_missing = !heads.branches.contains_key(&app.branch) && !awaits_first_push;
    let message = is_missing.then(|| app.missing_branch_message(heads.default_branch.as_deref()));
    if store.read().any_alert(app.entity.id, &Alert::BRANCH_ALERTS).await? == message {
        return Ok(());
    }
    let mut tx = store.begin().await?;
    let stored = tx.lock(app.entity.id).await?;
    if stored.repo != app.repo || stored.branch != app.branch {
        return Ok(());
    }
    if let Some(message) = message {
        tx.clear_alerts(app.entity.id, &[Alert::BranchUnreachable]).await?;
        tx.raise_alert(app, Alert::BranchMissing, &message).await?;
    } else {
        tx.clear_branch_alerts(app).await?;
    }
    tx.commit().await
}

/// Returns the newest missed commit that has no skip marker. A tip that has one may hide an earlier
/// push that had none, unless a webhook has reported that tip.
async fn missed_commit(
    services: &Services,
    app: &App,
    repository: &Repository<'_>,
    tip: &CommitSha,
) -> Result<Option<Commit>> {
    let mut db = services.store.read();
    if !intake::is_missed_push(&mut db, app, tip).await? {
        return Ok(None);
    }
    let branch = Revision { git_ref: Some(app.branch_ref()), commit: None };
    let tip = repository.resolve(branch).await?.commit;
    for commit in repository.history(&tip.sha, MAX_SKIPPED_COMMITS).await? {
        if commit.skip_marker().is_none() {
            return Ok(Some(commit));
        }
        if !intake::is_missed_push(&mut db, app, &commit.sha).await?
            || db.was_delivered(app.entity.id, &commit.sha).await?
        {
            break;
        }
    }
    Ok(None)
}
