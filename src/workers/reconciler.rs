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
    let app_servers = locked.desired.app_servers(services)?;
    each(&app_servers, |app_server| reconcile_and_record(&locked, app_server)).await?;
    Ok(())
}

/// Reconciles an app on one server, and records an event if anything had drifted.
async fn reconcile_and_record(locked: &LockedApp, app_server: &AppServer<'_>) -> Result<()> {
    let AppServer { services, app, server, .. } = app_server;
    let mut drift = Vec::new();
    let result = reconcile_server(locked, app_server, &mut drift).await;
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
    app_server: &AppServer<'_>,
    drift: &mut Vec<String>,
) -> Result<()> {
    let desired = &locked.desired;
    // Standalone processes start first and stop last, because replicas may depend on them. If one
    // cannot be repaired, the replicas still are.
    let mut result = Ok(());
    for process in desired.processes_on(&app_server.server) {
        if process.name.seat().is_none() {
            result = result.and(keep_running(desired, app_server, process, drift).await);
        }
    }
    if let Some(release) = &desired.snapshot.release {
        reconcile_replicas(locked, &app_server.replica_set(release).await?, drift).await?;
    }
    result.and(stop_standalone_strays(desired, app_server, drift).await)
}

/// Stops the processes outside the slots that should not be there.
async fn stop_standalone_strays(
    desired: &DesiredState,
    app_server: &AppServer<'_>,
    drift: &mut Vec<String>,
) -> Result<()> {
    let mut result = Ok(());
    for stray in desired.strays(app_server).await? {
        if stray.name.seat().is_none() {
            drift.push(format!("{} should not have been there", stray.name));
            let runtime = app_server.runtime(stray.runtime).await?;
            result = result.and(desired.stop(app_server, &*runtime, &stray.name).await);
        }
    }
    result
}

/// Starts a process outside the slots if it is down.
async fn keep_running(
    desired: &DesiredState,
    app_server: &AppServer<'_>,
    process: &Process,
    drift: &mut Vec<String>,
) -> Result<()> {
    let runtime = app_server.runtime(process.runtime).await?;
    let names = std::slice::from_ref(&process.name);
    if let Condition::Down(reason) =
        runtime.condition(&app_server.instance(process.name.clone())).await?
    {
        drift.push(format!("{} {reason}", process.name));
        desired.start(app_server, &*runtime, names).await?;
    }
    runtime.set_autostart(app_server.app, names, Autostart::Enabled).await
}

async fn reconcile_replicas(
    locked: &LockedApp,
    replica_set: &ReplicaSet<'_>,
    drift: &mut Vec<String>,
) -> Result<()> {
    let ReplicaSet { app_server, release, runtime } = replica_set;
    let live = app_server.app.state.live.context("the app has no live release")?;
    let seats = locked.desired.seats_on(&app_server.server);
    for (seat, condition) in replica_set.conditions(&seats).await? {
        if let Some(other) = condition.other_version(release) {
            let version = live.version;
            drift.push(format!(
                "{seat} ran v{other}, and not v{version}, so a restart will replace it"
            ));
            return queue_restart(app_server.services, app_server.app, live).await;
        }
    }
    if let Some(slot) = live.slot {
        replica_set.set_upstream_port(slot).await?;
        if let Err(error) =
            runtime.redistribute(app_server.app, release, &Messages::default()).await
        {
            let server = &app_server.server.name;
            tracing::warn!(
                app = app_server.app.name,
                "not every machine of {server} has the image: {error:#}"
            );
        }
    }
    // The instances are inspected again, because an upload can take long.
    let mut down = Vec::new();
    for (seat, reason) in replica_set.down_instances(&seats).await? {
        drift.push(format!("{seat} {reason}"));
        down.push(seat);
    }
    let strays = &stray_replicas(&locked.desired, replica_set).await?;
    restore_service(locked, replica_set, &down, strays, drift).await?;

    drift.extend(strays.iter().map(|seat| format!("{seat} should not have been there")));
    replica_set.wait_until_drained(strays, release.service.drain.0, &ProcessLog).await;
    replica_set.stop(strays, release.service.drain.0, &ProcessLog).await
}

/// The replicas in the live release's runtime that should not be there.
async fn stray_replicas(desired: &DesiredState, replica_set: &ReplicaSet<'_>) -> Result<Vec<Seat>> {
    let strays =
        desired.strays_in(replica_set.app_server, replica_set.release.service.runtime).await?;
    Ok(strays.iter().filter_map(ProcessName::seat).cloned().collect())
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
    let app_server = replica_set.app_server;
    let seats = locked.desired.seats_on(&app_server.server);
    // Visitors who are being served by strays stay there until the live instances are healthy.
    let web_strays: Vec<_> = strays.iter().filter(|seat| seat.is_web()).cloned().collect();
    let has_running_stray = replica_set.down_instances(&web_strays).await?.len() < web_strays.len();
    let strays_serve = has_running_stray && locked.is_routed_elsewhere(app_server).await?;

    let has_running_web = seats.iter().any(|seat| seat.is_web() && !down.contains(seat));
    let mut route_was_wrong = strays_serve;
    if !strays_serve && (has_running_web || down.is_empty()) {
        route_was_wrong = correct_route(locked, app_server, down).await?;
    }
    if route_was_wrong && down.is_empty() {
        drift.push("the route did not point at the live instances".into());
    }

    let names: Vec<_> = down.iter().map(ProcessName::from).collect();
    locked.desired.start(app_server, &*replica_set.runtime, &names).await?;
    replica_set.set_autostart(&seats, Autostart::Enabled).await?;
    if strays_serve || !down.is_empty() {
        let unchecked = if strays_serve { &seats } else { down };
        // An instance's output can contain secrets, so it is kept out of Cutover's own log.
        readiness::wait_until_healthy(replica_set, unchecked, &Messages::default()).await?;
        correct_route(locked, app_server, &[]).await?;
    }
    Ok(())
}

/// Routes to the live replicas except those that are `down`. Returns whether the route changed.
async fn correct_route(
    locked: &LockedApp,
    app_server: &AppServer<'_>,
    down: &[Seat],
) -> Result<bool> {
    let route = locked.route(app_server, down);
    if app_server.router.current_route(&app_server.app.name).await? == route {
        return Ok(false);
    }
    app_server.switch_and_verify(&route, &ProcessLog).await?;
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
