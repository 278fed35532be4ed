//! Checks every process that should be running, and takes failing replicas out of the route.

use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use futures_util::future::join_all;

use super::{RunsOn, Worker, WorkerContext};
use crate::deploy::mask::Mask;
use crate::deploy::workloads::{DesiredState, Process};
use crate::deploy::{AppServer, LockedApp, Services, each};
use crate::host::ProcessLog;
use crate::model::{App, AppHealth, Entity, Event, HealthResult, HealthState, Live, Release};
use crate::runtime::Condition;
use crate::store::Tx;

pub struct HealthRunner;

#[async_trait]
impl Worker for HealthRunner {
    fn name(&self) -> &'static str {
        "health"
    }

    fn interval(&self) -> Duration {
        Duration::from_secs(30)
    }

    fn runs_on(&self) -> RunsOn {
        RunsOn::EveryNode
    }

    async fn run(&self, context: &WorkerContext) -> Result<()> {
        context.for_each_app(|app| check_app(&context.services, app)).await
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Status {
    Passing,
    /// The process fails its check, or its server cannot be reached.
    Failing,
    /// The process is not running.
    Down,
}

/// The result of checking one process.
struct Checked<'a> {
    process: &'a Process,
    /// The process's name for users, as `SERVER/PROCESS`.
    instance: String,
    status: Status,
    detail: String,
}

async fn check_app(services: &Services, app: App) -> Result<()> {
    // The lock is released during the checks, so that they never keep a deploy waiting.
    let desired = match LockedApp::lock(services, app.entity.id).await? {
        Some(locked) => locked.desired.clone(),
        None => return Ok(()),
    };
    let app_servers = desired.app_servers(services)?;
    let mut checks = Vec::new();
    for app_server in &app_servers {
        let processes = desired.processes_on(&app_server.server);
        checks.extend(processes.into_iter().map(|process| check(&desired, app_server, process)));
    }
    let mut results = join_all(checks).await;

    let Some(mut locked) = LockedApp::lock(services, app.entity.id).await? else { return Ok(()) };
    let is_outdated = locked.app().state.live != desired.snapshot.app.state.live;
    if is_outdated || results.is_empty() {
        return Ok(());
    }
    let mask = Mask::of_app(&services.store, app.entity.id).await?;
    for result in &mut results {
        result.detail = mask.apply(result.detail.as_bytes());
    }
    let has_failing_replicas =
        |app: &App| app.health().is_some_and(|health| !health.failing.is_empty());
    let had_failing_replicas = has_failing_replicas(locked.app());
    record(services, &mut locked, &results).await?;
    if had_failing_replicas || has_failing_replicas(locked.app()) {
        each(&app_servers, |app_server| update_route(&locked, app_server, &results)).await?;
    }
    Ok(())
}

async fn check<'a>(
    desired: &DesiredState,
    app_server: &AppServer<'_>,
    process: &'a Process,
) -> Checked<'a> {
    let condition = async {
        let runtime = app_server.runtime(process.runtime).await?;
        runtime.condition(&app_server.instance(process.name.clone())).await
    };
    let (status, detail) = match condition.await {
        Err(error) => (Status::Failing, format!("{error:#}")),
        Ok(Condition::Down(reason)) => (Status::Down, format!("it {reason}")),
        Ok(running) => match desired.check(app_server, &process.name, &running).await {
            Ok(detail) => (Status::Passing, detail),
            Err(detail) => (Status::Failing, detail),
        },
    };
    Checked {
        process,
        instance: format!("{}/{}", app_server.server.name, process.name),
        status,
        detail,
    }
}

/// Stores the results. If the app has replicas, this also updates its overall health, both in the
/// database and in `locked`.
async fn record(
    services: &Services,
    locked: &mut LockedApp,
    results: &[Checked<'_>],
) -> Result<()> {
    let snapshot = &mut locked.desired.snapshot;
    let mut tx = services.store.begin().await?;
    for result in results {
        let row = HealthResult {
            entity: Entity::new(),
            tenant_id: snapshot.app.tenant_id,
            app_id: snapshot.app.entity.id,
            instance: result.instance.clone(),
            ok: result.status == Status::Passing,
            detail: result.detail.clone(),
        };
        tx.insert(&row).await?;
    }
    if let Some((release, live)) = snapshot.release.as_ref().zip(snapshot.app.state.live)
        && results.iter().any(|result| result.process.name.seat().is_some())
    {
        let health = overall_health(release, live, results);
        snapshot.app = update_health(&mut tx, &snapshot.app, health, results).await?;
    }
    tx.commit().await
}

fn overall_health(release: &Release, live: Live, results: &[Checked]) -> AppHealth {
    let mut is_serving = false;
    let mut failing = Vec::new();
    for Checked { process, status, .. } in results {
        let Some(seat) = process.name.seat() else { continue };
        if *status == Status::Passing {
            is_serving |= seat.is_web() || !release.service.web;
        } else {
            failing.push((process.server, seat.clone()));
        }
    }
    let state = if !is_serving {
        HealthState::Unhealthy
    } else if results.iter().all(|result| result.status == Status::Passing) {
        HealthState::Healthy
    } else {
        HealthState::Degraded
    };
    AppHealth { state, failing, live_since: live.since }
}

/// Stores the app's health, with an event if its state has changed. Returns the updated app.
async fn update_health(
    tx: &mut Tx,
    app: &App,
    health: AppHealth,
    results: &[Checked<'_>],
) -> Result<App> {
    let state = health.state;
    let previous = app.state.last_health.as_ref().map_or(HealthState::Healthy, |last| last.state);
    let updated = tx.update(app.entity.id, |app| app.state.last_health = Some(health)).await?;
    if state != previous {
        let failures: Vec<_> = results
            .iter()
            .filter(|result| result.status != Status::Passing)
            .map(|result| format!("{}: {}", result.instance, result.detail))
            .collect();
        let message = if failures.is_empty() {
            "every instance passes its check".into()
        } else {
            failures.join("; ")
        };
        tx.record_event(Event::new(app.tenant_id, &app.name, &format!("health.{state}"), message));
    }
    Ok(updated)
}

async fn update_route(
    locked: &LockedApp,
    app_server: &AppServer<'_>,
    results: &[Checked<'_>],
) -> Result<()> {
    // Only the reconciler can tell whether visitors may be moved here from other instances.
    if locked.is_routed_elsewhere(app_server).await? {
        return Ok(());
    }
    let down: Vec<_> = results
        .iter()
        .filter(|result| result.process.server == app_server.server.entity.id)
        .filter(|result| result.status == Status::Down)
        .filter_map(|result| result.process.name.seat().cloned())
        .collect();
    app_server.switch_and_verify(&locked.route(app_server, &down), &ProcessLog).await
}
