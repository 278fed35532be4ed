//! What follows a switch, outside the queue: the watch, and the end of a standby.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use super::RunsOn;
use super::long_running::LongRunning;
use super::per_app::supervise;
use crate::deploy::journal::Automatic;
use crate::deploy::{AppServer, Services, TrafficStats, each};
use crate::engine::intake;
use crate::host::ProcessLog;
use crate::host::retry;
use crate::model::{App, Id, Live, Release, RunState, Slot, Timestamp, Watch};
use crate::runtime::Condition;
use crate::store::Lock;
use crate::strategy::evenly;
use crate::strategy::verdict::{Verdict, evaluate};

const POLL: Duration = Duration::from_millis(500);
const RETRY: Duration = Duration::from_secs(5);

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
        let (services, app) = (services.clone(), app.entity.id);
        async move {
            let report =
                |error| tracing::warn!(%app, "cannot look after the last switch: {error:#}");
            retry::forever(RETRY, || see_through(&services, app), report).await;
        }
    };
    supervise(&services, |app| app.state.live.filter(has_work), task).await;
}

async fn see_through(services: &Services, app: Id<App>) -> Result<()> {
    let app = services.store.read().get(app).await?;
    let Some((mut live, slot)) = app.state.live.zip(app.live_slot()) else { return Ok(()) };
    let release = services.store.read().live_release(&app).await?.context("nothing is live")?;
    let targets = AppServer::all(services, &app).await?;
    if let Some(watch) = live.watch {
        if let Some(why) = find_fault(&targets, &release, slot, watch).await? {
            return go_back(services, &app, watch, format!("v{} {why}", release.version)).await;
        }
        let unobserve = async {
            let split = evenly(&release.service.seats(slot));
            each(&targets, |target| async {
                target.switch_and_verify(&target.route(&split), &ProcessLog).await
            })
            .await
            .map(drop)
        };
        let next = Live { watch: None, ..live };
        change(services, app.entity.id, live, unobserve, next).await?;
        live = next;
    }
    if let Some((version, until)) =
        live.standby.and_then(|standby| Some((standby.version, standby.until?)))
    {
        tokio::time::sleep(until.since(Timestamp::now())).await;
        let stop_standby = async {
            each(&targets, |target| target.stop_standby(version, slot.other())).await.map(drop)
        };
        change(services, app.entity.id, live, stop_standby, Live { standby: None, ..live }).await?;
    }
    Ok(())
}

/// Does `work` and records `next`, once no deployment is running and unless one has replaced `known`.
async fn change(
    services: &Services,
    app: Id<App>,
    known: Live,
    work: impl Future<Output = Result<()>>,
    next: Live,
) -> Result<()> {
    let _held = loop {
        let held = services.store.lock(Lock::App(app)).await?;
        if services.store.read().deployments_in(app, RunState::Running).await?.is_empty() {
            break held;
        }
        drop(held);
        tokio::time::sleep(POLL).await;
    };
    if services.store.read().get(app).await?.state.live == Some(known) {
        work.await?;
        services.store.update(app, |app| app.state.live = Some(next)).await?;
    }
    Ok(())
}

/// What is wrong with the new release, if anything is before the watch ends.
async fn find_fault(
    targets: &[AppServer<'_>],
    release: &Release,
    slot: Slot,
    watch: Watch,
) -> Result<Option<String>> {
    let (mut observer, seats) =
        (TrafficStats::start(targets, slot).await?, release.service.seats(slot));
    let crews = each(targets, |target| target.replica_set(release)).await?;
    while Timestamp::now() < watch.until {
        tokio::time::sleep(POLL).await;
        for replica_set in &crews {
            for seat in &seats {
                match replica_set.condition(seat).await? {
                    Condition::Running { restarts: 0, .. } => {}
                    Condition::Running { .. } => {
                        return Ok(Some(format!("died: {seat} exited and was restarted")));
                    }
                    Condition::Down(how) => return Ok(Some(format!("died: {seat} {how}"))),
                }
            }
        }
        let (new, old) = observer.figures().await?;
        if let Verdict::Bad(why) = evaluate(new, old, &release.service.canary) {
            return Ok(Some(format!("had {why} ({new})")));
        }
    }
    Ok(None)
}

/// A deployment that is running is waited for: if it gets as far as the idle slot, it ends the watch.
async fn go_back(services: &Services, watched: &App, watch: Watch, why: String) -> Result<()> {
    loop {
        let mut tx = services.store.begin().await?;
        let mut app = tx.lock(watched.entity.id).await?;
        let Some(live) = app.state.live.filter(|_| app.state.live == watched.state.live) else {
            return Ok(());
        };
        if tx.deployments_in(app.entity.id, RunState::Running).await?.is_empty() {
            let release = tx
                .release(app.entity.id, watch.rollback_version)
                .await?
                .context("the release to go back to is gone")?;
            let mut run = intake::rollback(&mut tx, &app, &release).await?;
            run.request.notes = Some(format!("the watch went back, as {why}"));
            if live.standby.is_some_and(|standby| standby.version == release.version) {
                intake::rush(&mut tx, &app, &mut run).await?
            } else {
                intake::queue(&mut tx, &app, &run).await?
            }
            // A changed secret may be what is wrong, so the release gets those that it had.
            let automatic = Automatic { replaces: live.since, secrets_of: watch.rollback_since };
            tx.put_journal_entry(&run, &automatic).await?;
            tx.update(live.run_id, |displaced| displaced.reason = run.request.notes.clone())
                .await?;
            app.state.live = Some(Live { watch: None, ..live });
            tx.save(&mut app).await?;
            tracing::warn!(app = app.name, "going back to v{}, as {why}", release.version);
            return tx.commit().await;
        }
        drop(tx);
        tokio::time::sleep(POLL).await;
    }
}
