//! Compares what should be on the servers with what is there, and repairs and records any drift.

use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use async_trait::async_trait;

use super::{RunsOn, Worker, WorkerContext};
use crate::deploy::journal::AutomaticRun;
use crate::deploy::mask::Mask;
use crate::deploy::workloads::{DesiredState, Process};
use crate::deploy::{AppServer, LockedApp, ReplicaSet, Services, each, readiness, routing};
use crate::engine::intake;
use crate::host::{Output, ProcessLog};
use crate::model::{App, Event, Live, Run, RunKind, RunState, Seat, Server};
use crate::runtime::{Autostart, Condition, ProcessName};
use crate::store::Lock;

pub struct Reconciler;

#[async_trait]
impl Worker for Reconciler {
    fn name(&self) -> &'static str {
        "reconciler"
    }

    fn interval(&self) -> Duration {
        Duration::from_secs(60)
    }

    fn runs_on(&self) -> RunsOn {
        RunsOn::EveryNode
    }

    async fn run(&self, context: &WorkerContext) -> Result<()> {
        let services = &*context.services;
        let routers = reconcile_routers(services, &context.servers().await?).await;
        let apps = context.for_each_app(|app| reconcile_app(services, app)).await;
        apps.and(routers)
    }
}

/// Collects the messages of an operation, and discards the output of processes.
#[derive(Default)]
struct Messages(Mutex<Vec<String>>);

impl Output for Messages {
    fn write(&self, _: &[u8]) {}

    fn say(&self, text: &str) {
        if let Ok(mut messages) = self.0.lock() {
            messages.push(text.into());
        }
    }
}

async fn reconcile_routers(services: &Services, servers: &[Server]) -> Result<()> {
    if servers.is_empty() {
        return Ok(());
    }
    // A new app is in the database a moment before it is in Caddy. That is not drift, and the
    // port lock is held meanwhile.
    let Some(_lock) = services.store.try_lock(Lock::Ports).await? else { return Ok(()) };
    each(servers, |server| reconcile_router(services, server)).await?;
    Ok(())
}

async fn reconcile_router(services: &Services, server: &Server) -> Result<()> {
    let messages = Messages::default();
    routing::sync_config(services, server, &messages).await.context(server.name.clone())?;
    // A router only says something if it had to change something.
    let repairs = messages.0.into_inner().unwrap_or_default();
    if !repairs.is_empty() {
        let event =
            Event::new(server.tenant_id, &server.name, "drift.repaired", repairs.join("; "));
        services.store.record_event(event).await?;
    }
    Ok(())
}

async fn reconcile_app(services: &Services, app: App) -> Result<()> {
    let Some(locked) = LockedApp::lock(services, app.entity.id).await? else { return Ok(()) };
    let targets = locked.desired.targets(services)?;
    each(&targets, |target| reconcile_and_record(&locked, target)).await?;
    Ok(())
}

/// Reconciles an app on one server, and records an event if anything had drifted.
async fn reconcile_and_record(locked: &LockedApp, target: &AppServer<'_>) -> Result<()> {
    let AppServer { services, app, server, .. } = target;
    let mut drift = Vec::new();
    let result = reconcile_server(locked, target, &mut drift).await;
    let mask = Mask::of_app(&services.store, app.entity.id).await?;
    let result = result.map_err(|error| anyhow!(mask.apply(format!("{error:#}").as_bytes())));
    if !drift.is_empty() {
        let found = format!("on {}, {}", server.name, drift.join("; "));
        let (kind, message) = match &result {
            Ok(()) => ("drift.repaired", found),
            Err(error) => ("drift.unrepaired", format!("{found}: {error:#}")),
        };
        services.store.record_event(Event::new(app.tenant_id, &app.name, kind, message)).await?;
    }
    result
}

/// Repairs an app on one server, and adds a description of each difference to `drift`.
async fn reconcile_server(
    locked: &LockedApp,
    target: &AppServer<'_>,
    drift: &mut Vec<String>,
) -> Result<()> {
    let desired = &locked.desired;
    let strays = desired.strays(target).await?;
    // Standalone processes come first, because replicas may depend on them. If one cannot be
    // repaired, the replicas still are.
    let standalone = reconcile_standalone(desired, target, &strays, drift).await;
    if let Some(release) = &desired.snapshot.release {
        let replica_set = target.replica_set(release).await?;
        let strays: Vec<_> = strays
            .iter()
            .filter(|stray| stray.runtime == release.service.runtime)
            .filter_map(|stray| stray.name.seat().cloned())
            .collect();
        reconcile_replicas(locked, &replica_set, &strays, drift).await?;
    }
    standalone
}

/// Starts the processes outside the slots that are down, and stops those that are strays.
async fn reconcile_standalone(
    desired: &DesiredState,
    target: &AppServer<'_>,
    strays: &[Process],
    drift: &mut Vec<String>,
) -> Result<()> {
    let is_standalone = |process: &&Process| process.name.seat().is_none();
    let mut result = Ok(());
    for process in desired.processes_on(&target.server).into_iter().filter(is_standalone) {
        result = result.and(keep_running(desired, target, process, drift).await);
    }
    for stray in strays.iter().filter(is_standalone) {
        drift.push(format!("{} should not have been there", stray.name));
        let runtime = target.runtime(stray.runtime).await?;
        result = result.and(desired.stop(target, &*runtime, &stray.name).await);
    }
    result
}

async fn keep_running(
    desired: &DesiredState,
    target: &AppServer<'_>,
    process: &Process,
    drift: &mut Vec<String>,
) -> Result<()> {
    let runtime = target.runtime(process.runtime).await?;
    let names = std::slice::from_ref(&process.name);
    if let Condition::Down(reason) =
        runtime.condition(&target.instance(process.name.clone())).await?
    {
        drift.push(format!("{} {reason}", process.name));
        desired.start(target, &*runtime, names).await?;
    }
    runtime.set_autostart(target.app, names, Autostart::Enabled).await
}

async fn reconcile_replicas(
    locked: &LockedApp,
    replica_set: &ReplicaSet<'_>,
    strays: &[Seat],
    drift: &mut Vec<String>,
) -> Result<()> {
    let ReplicaSet { target, release, runtime } = replica_set;
    let live = target.app.state.live.context("the app has no live release")?;
    let seats = locked.desired.seats_on(&target.server);
    let mut were_down = Vec::new();
    for (seat, condition) in replica_set.conditions(&seats).await? {
        if let Some(other) = condition.other_version(release) {
            let version = live.version;
            drift.push(format!(
                "{seat} ran v{other}, and not v{version}, so a run is to replace it"
            ));
            return queue_restart(target.services, target.app, live).await;
        }
        if let Condition::Down(_) = condition {
            were_down.push(seat);
        }
    }
    if let Some(slot) = live.slot {
        replica_set.set_upstream_port(slot).await?;
        if let Err(error) = runtime.redistribute(target.app, release, &Messages::default()).await {
            tracing::warn!("not every machine of {} has the image: {error:#}", target.server.name);
        }
    }
    // An upload can take long, and an instance that has come back meanwhile must be left alone.
    let mut down = Vec::new();
    for (seat, reason) in replica_set.down_instances(&were_down).await? {
        drift.push(format!("{seat} {reason}"));
        down.push(seat);
    }
    restore_service(locked, replica_set, &down, strays, drift).await?;

    drift.extend(strays.iter().map(|seat| format!("{seat} should not have been there")));
    replica_set.wait_until_drained(strays, release.service.drain.0, &ProcessLog).await;
    replica_set.stop(strays, release.service.drain.0, &ProcessLog).await
}

/// Gets all live replicas running and routed to, in the order that loses no request: route to
/// those that are up, start those that are `down`, and then route to those too.
async fn restore_service(
    locked: &LockedApp,
    replica_set: &ReplicaSet<'_>,
    down: &[Seat],
    strays: &[Seat],
    drift: &mut Vec<String>,
) -> Result<()> {
    let target = replica_set.target;
    let seats = locked.desired.seats_on(&target.server);
    // Visitors who are being served by strays stay there until the live instances are healthy.
    let web_strays: Vec<_> = strays.iter().filter(|seat| seat.is_web()).cloned().collect();
    let has_running_stray = replica_set.down_instances(&web_strays).await?.len() < web_strays.len();
    let strays_serve = has_running_stray && locked.is_routed_elsewhere(target).await?;

    let has_running_web = seats.iter().any(|seat| seat.is_web() && !down.contains(seat));
    let mut route_was_wrong = strays_serve;
    if !strays_serve && (has_running_web || down.is_empty()) {
        route_was_wrong = correct_route(locked, target, down).await?;
    }
    if route_was_wrong && down.is_empty() {
        drift.push("the route led elsewhere".into());
    }

    let names: Vec<_> = down.iter().map(ProcessName::from).collect();
    locked.desired.start(target, &*replica_set.runtime, &names).await?;
    replica_set.set_autostart(&seats, Autostart::Enabled).await?;
    if strays_serve || !down.is_empty() {
        let unchecked = if strays_serve { &seats } else { down };
        // An instance's output can contain secrets, so it is kept out of Cutover's own log.
        readiness::wait_until_healthy(replica_set, unchecked, &Messages::default()).await?;
        correct_route(locked, target, &[]).await?;
    }
    Ok(())
}

/// Routes to the live replicas except those that are `down`. Returns whether the route changed.
async fn correct_route(locked: &LockedApp, target: &AppServer<'_>, down: &[Seat]) -> Result<bool> {
    let route = locked.route(target, down);
    if target.router.current_route(&target.app.name).await? == route {
        return Ok(false);
    }
    target.switch_and_verify(&route, &ProcessLog).await?;
    Ok(true)
}

/// Queues a restart, which replaces instances of another release without losing a request.
async fn queue_restart(services: &Services, app: &App, live: Live) -> Result<()> {
    let mut tx = services.store.begin().await?;
    let app = tx.lock(app.entity.id).await?;
    let waiting = tx.deployments_in(app.entity.id, RunState::Pending).await?;
    if waiting.iter().any(|run| !run.awaiting_approval) {
        return Ok(());
    }
    if let Some(last) = tx.last_deployment(app.entity.id).await?
        && last.state == RunState::Failed
        && tx.journal_entry::<AutomaticRun>(last.entity.id).await?.is_some()
    {
        bail!(
            "v{} could not be started (see {}), so deploy the app again",
            live.version,
            last.entity.id
        );
    }
    let mut run = Run::new(&app, RunKind::Restart);
    run.request.notes = Some(format!("the server ran another release than v{}", live.version));
    intake::enqueue(&mut tx, &app, &run).await?;
    let automatic = AutomaticRun { replaces: live.since, secrets_of: Some(live.since) };
    tx.put_journal_entry(&run, &automatic).await?;
    tx.commit().await
}
