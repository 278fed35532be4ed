//! Finds pushes that no webhook told of: those made while Cutover was down, as forges do not
//! retry, and for an app that polls, all of them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::Semaphore;

use super::RunsOn;
use super::long_running::LongRunning;
use super::per_app::supervise;
use crate::deploy::Services;
use crate::deploy::repos;
use crate::engine::intake::{self, Verdict};
use crate::model::{Alert, App, Commit, CommitSha, Id, Node, Period, RefUpdate, Timestamp};
use crate::source::{Heads, Repository, Revision};
use crate::store::Store;

/// How far back from a tip that asks to be skipped a commit that does not is looked for.
const MOST_SKIPPED: usize = 100;
const MOST_AT_ONCE: usize = 4;
const NODES_POLL: Duration = Duration::from_secs(5);
const FIRST_RETRY: Duration = Duration::from_secs(5);
const LONGEST_RETRY: Duration = Duration::from_secs(600);

pub const WORKER: LongRunning = LongRunning {
    name: "catch-up",
    runs_on: RunsOn::EveryNode,
    run: |services| Box::pin(run(services)),
};

async fn run(services: Arc<Services>) {
    loop {
        tokio::select! {
            () = look_at_all(&services) => {}
            () = departure(&services.store), if services.store.is_shared() => {}
        }
    }
}

/// Ends when a node has gone, as webhooks may have been sent to it since it last answered.
async fn departure(store: &Store) {
    let mut known = Vec::new();
    loop {
        if let Ok(nodes) = store.read().all::<Node>().await {
            let ids: Vec<_> = nodes.iter().map(|node| node.entity.id).collect();
            if known.iter().any(|id| !ids.contains(id)) {
                return;
            }
            known = ids;
        }
        tokio::time::sleep(NODES_POLL).await;
    }
}

async fn look_at_all(services: &Arc<Services>) {
    let (room, started) = (Arc::new(Semaphore::new(MOST_AT_ONCE)), Timestamp::now());
    let key =
        |app: &App| (app.poll.is_some() || app.entity.created_at < started).then_some(app.poll);
    supervise(services, key, |app| {
        keep_up(services.clone(), room.clone(), app.entity.id, app.poll)
    })
    .await;
}

/// Looks until it has once succeeded, and then again after each `poll`.
async fn keep_up(
    services: Arc<Services>,
    room: Arc<Semaphore>,
    app: Id<App>,
    poll: Option<Period>,
) {
    let (mut seen, mut retry) = (None, FIRST_RETRY);
    loop {
        let place = room.acquire().await;
        let looked = look(&services, app, &mut seen).await;
        drop(place);
        let pause = match (looked, poll) {
            (Ok(()), None) => return,
            (Ok(()), Some(period)) => {
                retry = FIRST_RETRY;
                period.0
            }
            (Err(error), _) => {
                tracing::warn!(%app, "cannot look for missed pushes: {error:#}");
                // One failure may pass, and an app that does not poll has its webhook.
                if poll.is_some() && retry > FIRST_RETRY {
                    let message = format!("polling fails, so no push is deployed: {error:#}");
                    alert_unreachable(&services.store, app, &message).await.ok();
                }
                let doubled = (retry * 2).min(LONGEST_RETRY);
                std::mem::replace(&mut retry, doubled)
            }
        };
        tokio::time::sleep(pause).await;
    }
}

/// `seen` is the last tip that was dealt with, so that one that calls for no run is fetched only once.
async fn look(services: &Services, app: Id<App>, seen: &mut Option<CommitSha>) -> Result<()> {
    let app = services.store.read().get(app).await?;
    let repository = repos::open(services, &app).await?;
    let mut heads = repository.heads().await?;
    note_branch(&services.store, &app, &heads).await?;
    let Some(tip) = heads.branches.remove(&app.branch) else { return Ok(()) };
    if seen.as_ref() != Some(&tip)
        && let Some(commit) = missed_commit(services, &app, &repository, &tip).await?
    {
        let mut tx = services.store.begin().await?;
        let app = tx.lock(app.entity.id).await?;
        // With no `before`: a webhook may have told of a newer commit since the fetch.
        if intake::is_missed(&mut tx, &app, &commit.sha).await?
            && let Verdict::Queued(run) =
                intake::offer(&mut tx, &app, &RefUpdate::push(app.branch_ref(), None, commit))
                    .await?
        {
            tracing::info!(app = app.name, %run, "caught up with {}", app.branch);
        }
        tx.commit().await?;
    }
    *seen = Some(tip);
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
async fn note_branch(store: &Store, app: &App, heads: &Heads) -> Result<()> {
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

/// The tip, if it is news. One that asks to be skipped may hide a push that did not, unless a
/// webhook has told of it.
async fn missed_commit(
    services: &Services,
    app: &App,
    repository: &Repository<'_>,
    tip: &CommitSha,
) -> Result<Option<Commit>> {
    let mut db = services.store.read();
    if !intake::is_missed(&mut db, app, tip).await? {
        return Ok(None);
    }
    let tip = repository
        .resolve(Revision { git_ref: Some(app.branch_ref()), commit: None })
        .await?
        .commit;
    for commit in repository.history(&tip.sha, MOST_SKIPPED).await? {
        if commit.skip_marker().is_none() {
            return Ok(Some(commit));
        } else if !intake::is_missed(&mut db, app, &commit.sha).await?
            || db.was_delivered(app.entity.id, &commit.sha).await?
        {
            break;
        }
    }
    Ok(None)
}
