//! The `watch` worker. It does what follows a traffic switch, outside the servers' queues.
//!
//! During the watch period it monitors the new release, and rolls back if that does badly. When the
//! standby's time is up, it stops the standby.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use super::RunsOn;
use super::long_running::LongRunning;
use super::per_app::supervise;
use crate::deploy::journal::AutomaticRun;
use crate::deploy::{AppServer, Services, TrafficStats, each};
use crate::engine::intake;
use crate::host::ProcessLog;
use crate::host::retry;
use crate::model::{App, Id, Live, Release, RunState, Slot, Timestamp, Watch};
use crate::runtime::Condition;
use crate::store::{Lock, Tx};
use crate::strategy::evenly;
use crate::strategy::verdict::{Verdict, evaluate};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

pub const WORKER: LongRunning = LongRunning {
    name: "watch",
    runs_on: RunsOn::EveryNode,
    run: |services| Box::pin(run(services)),
};

async fn run(services: Arc<Services>) {
    let has_work = |live: &Live| {
        live.watch.is_some() || live.standby.is_some_and(|standby| standby.until.is_some())
    };
    let task = |app: &App| {
        let services = services.clone();
        let app = app.entity.id;
        async move {
            let report =
                |error| tracing::warn!(%app, "cannot finish the watch or standby: {error:#}");
            retry::forever(RETRY_INTERVAL, || finish_watch_and_standby(&services, app), report)
                .await;
        }
    };
    supervise(&services, |app| app.state.live.filter(has_work), task).await;
}

async fn finish_watch_and_standby(services: &Services, id: Id<App>) -> Result<()> {
    let app = services.store.read().get(id).await?;
    let Some((mut live, slot)) = app.state.live.zip(app.live_slot()) else { return Ok(()) };
    let release = services.store.read().live_release(&app).await?.context("nothing is live")?;
    let app_servers = AppServer::all(services, &app).await?;

    if let Some(watch) = live.watch {
        if let Some(problem) = monitor(&app_servers, &release, slot, watch).await? {
            let reason = format!("v{} {problem}", release.version);
            return roll_back(services, &app, watch, reason).await;
        }
        let next = Live { watch: None, ..live };
        update_live(services, id, live, next, end_watch(&app_servers, &release, slot)).await?;
        live = next;
    }

    if let Some(standby) = live.standby
        && let Some(until) = standby.until
    {
        tokio::time::sleep(until.since(Timestamp::now())).await;
        let stop_standby = async {
            each(&app_servers, |server| server.stop_standby(standby.version, slot.other())).await?;
            Ok(())
        };
        update_live(services, id, live, Live { standby: None, ..live }, stop_standby).await?;
    }
    Ok(())
}

/// Switches to a route that has the same instances, but is no longer marked as observed.
async fn end_watch(app_servers: &[AppServer<'_>], release: &Release, slot: Slot) -> Result<()> {
    let split = evenly(&release.service.seats(slot));
    each(app_servers, |server| async {
        server.switch_and_verify(&server.route(&split), &ProcessLog).await
    })
    .await?;
    Ok(())
}

/// Waits until no deployment is running, and then runs `work` and stores `next` under the app's
/// lock. Does nothing if the app's live state is no longer the `expected` one.
async fn update_live(
    services: &Services,
    app: Id<App>,
    expected: Live,
    next: Live,
    work: impl Future<Output = Result<()>>,
) -> Result<()> {
    let _app_lock = loop {
        let lock = services.store.lock(Lock::App(app)).await?;
        if services.store.read().deployments_in(app, RunState::Running).await?.is_empty() {
            break lock;
        }
        drop(lock);
        tokio::time::sleep(POLL_INTERVAL).await;
    };
    if services.store.read().get(app).await?.state.live == Some(expected) {
        work.await?;
        services.store.update(app, |app| app.state.live = Some(next)).await?;
    }
    Ok(())
}

/// Monitors the new release until the watch period ends. Returns the first problem, if any.
async fn monitor(
    app_servers: &[AppServer<'_>],
    release: &Release,
    slot: Slot,
    watch: Watch,
) -> Result<Option<String>> {
    let mut stats = TrafficStats::start(app_servers, slot).await?;
    let seats = release.service.seats(slot);
    let replica_sets = each(app_servers, |server| server.replica_set(release)).await?;
    while Timestamp::now() < watch.until {
        tokio::time::sleep(POLL_INTERVAL).await;
        for replica_set in &replica_sets {
            for seat in &seats {
                match replica_set.condition(seat).await? {
                    Condition::Running { restarts: 0, .. } => {}
                    Condition::Running { .. } => {
                        return Ok(Some(format!("died: {seat} exited and was restarted")));
                    }
                    Condition::Down(reason) => return Ok(Some(format!("died: {seat} {reason}"))),
                }
            }
        }
        let (new, old) = stats.totals().await?;
        if let Verdict::Bad(reason) = evaluate(new, old, &release.service.canary) {
            return Ok(Some(format!("had {reason} ({new})")));
        }
    }
    Ok(None)
}

/// Queues an automatic rollback, unless the app's live state has changed since `watched` was read.
/// This first waits for any running deployment, which ends the watch if it gets to the idle slot.
async fn roll_back(services: &Services, watched: &App, watch: Watch, reason: String) -> Result<()> {
    let Some(live) = watched.state.live else { return Ok(()) };
    loop {
        let mut tx = services.store.begin().await?;
        let app = tx.lock(watched.entity.id).await?;
        if app.state.live != Some(live) {
            return Ok(());
        }
        if tx.deployments_in(app.entity.id, RunState::Running).await?.is_empty() {
            queue_rollback(&mut tx, app, live, watch, &reason).await?;
            return tx.commit().await;
        }
        drop(tx);
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

async fn queue_rollback(
    tx: &mut Tx,
    mut app: App,
    live: Live,
    watch: Watch,
    reason: &str,
) -> Result<()> {
    let release = tx.release(app.entity.id, watch.rollback_version).await?;
    let release = release.context("the release to roll back to is gone")?;
    let mut run = intake::new_rollback(tx, &app, &release).await?;
    run.request.notes = Some(format!("rolled back automatically, because {reason}"));
    if live.standby.is_some_and(|standby| standby.version == release.version) {
        intake::start_fast_rollback(tx, &app, &mut run).await?;
    } else {
        intake::enqueue(tx, &app, &run).await?;
    }
    // A changed secret may be the cause, so the release gets the secrets that it had before.
    let automatic = AutomaticRun { replaces: live.since, secrets_of: watch.rollback_since };
    tx.put_journal_entry(&run, &automatic).await?;
    tx.update(live.run_id, |replaced| replaced.reason = run.request.notes.clone()).await?;
    app.state.live = Some(Live { watch: None, ..live });
    tx.save(&mut app).await?;
    tracing::warn!(app = app.name, "rolling back to v{}, because {reason}", release.version);
    Ok(())
}
