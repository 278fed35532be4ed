//! Checks every live instance, and keeps traffic from the replicas that fail.

use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use futures_util::future::join_all;

use super::{RunsOn, Worker, WorkerContext};
use crate::deploy::LockedApp;
use crate::deploy::mask::Mask;
use crate::deploy::probe::{self, Unhealthy};
use crate::deploy::{AppServer, ReplicaSet, Services, each, page_check};
use crate::host::ProcessLog;
use crate::model::{App, AppHealth, Entity, Event, HealthResult, HealthState, Release, Seat};
use crate::runtime::Condition;

/// One slow or failed answer is not yet an unhealthy instance.
const PATIENCE: Duration = Duration::from_secs(3);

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

/// Why an instance is not healthy.
struct Failure {
    reason: String,
    is_down: bool,
}

impl Failure {
    fn of_check(reason: String) -> Self {
        Self { reason, is_down: false }
    }
}

/// What the instance answered, if that passes.
async fn check(target: &AppServer<'_>, release: &Release, seat: &Seat) -> Result<String, Failure> {
    let unreachable = |error: anyhow::Error| Failure::of_check(format!("{error:#}"));
    let replica_set = target.replica_set(release).await.map_err(unreachable)?;
    let condition = replica_set.condition(seat).await.map_err(unreachable)?;
    if let Some(other) = condition.other_version(release) {
        return Err(Failure::of_check(format!("it runs v{other}, and not v{}", release.version)));
    }
    match condition {
        Condition::Down(how) => Err(Failure { reason: format!("it {how}"), is_down: true }),
        Condition::Running { .. } if !seat.is_web() => Ok("it is running".into()),
        Condition::Running { .. } => check_web(&replica_set, seat).await.map_err(Failure::of_check),
    }
}

async fn check_web(replica_set: &ReplicaSet<'_>, seat: &Seat) -> Result<String, String> {
    match probe::until_passed(replica_set, seat, PATIENCE).await {
        Ok(answer) => page_check::check_live_instance(replica_set, seat, PATIENCE)
            .await
            .map_or(Ok(answer), Err),
        Err(Unhealthy::Answered(answer)) => Err(answer),
        Err(Unhealthy::NoAnswer(error)) => Err(format!("no answer: {error}")),
    }
}

async fn check_app(services: &Services, app: App) -> Result<()> {
    // The checks are made with no hold on the app, so that they never keep a deploy waiting.
    let Some((app, release, seats)) = LockedApp::lock(services, app.entity.id)
        .await?
        .map(|steady| (steady.app.clone(), steady.release.clone(), steady.seats()))
    else {
        return Ok(());
    };
    let targets = AppServer::all(services, &app).await?;
    let mut instances = Vec::new();
    for target in &targets {
        instances.extend(seats.iter().map(|seat| (target, seat)));
    }
    let answers =
        join_all(instances.iter().map(|(target, seat)| check(target, &release, seat))).await;
    let steady = LockedApp::lock(services, app.entity.id)
        .await?
        .filter(|steady| steady.app.state.live == app.state.live && !seats.is_empty());
    let (Some(mut steady), Some(live)) = (steady, app.state.live) else { return Ok(()) };

    let mask = Mask::of_app(&services.store, app.entity.id).await?;
    let (mut failing, mut complaints, mut serves) = (Vec::new(), Vec::new(), false);
    let mut down = Vec::new();
    let mut tx = services.store.begin().await?;
    for ((target, seat), answer) in instances.into_iter().zip(answers) {
        let (instance, ok) = (format!("{}/{seat}", target.server.name), answer.is_ok());
        if answer.as_ref().is_err_and(|failure| failure.is_down) {
            down.push((target.server.entity.id, seat));
        }
        let detail = mask.apply(answer.unwrap_or_else(|failure| failure.reason).as_bytes());
        serves |= ok && (seat.is_web() || !release.service.web);
        if !ok {
            failing.push((target.server.entity.id, seat.clone()));
            complaints.push(format!("{instance}: {detail}"));
        }
        tx.insert(&HealthResult {
            entity: Entity::new(),
            tenant_id: app.tenant_id,
            app_id: app.entity.id,
            instance,
            ok,
            detail,
        })
        .await?;
    }
    let state = match (serves, failing.is_empty()) {
        (true, true) => HealthState::Healthy,
        (true, false) => HealthState::Degraded,
        (false, _) => HealthState::Unhealthy,
    };
    let before =
        steady.app.state.last_health.as_ref().map_or(HealthState::Healthy, |health| health.state);
    let reroute =
        !failing.is_empty() || steady.app.health().is_some_and(|health| !health.failing.is_empty());
    steady.app = tx
        .update(app.entity.id, |app| {
            app.state.last_health = Some(AppHealth { state, failing, live_since: live.since })
        })
        .await?;
    if state != before {
        let message = if complaints.is_empty() {
            "every instance passes its check".into()
        } else {
            complaints.join("; ")
        };
        tx.record_event(Event::new(app.tenant_id, &app.name, &format!("health.{state}"), message));
    }
    tx.commit().await?;
    if reroute {
        each(&targets, |target| async {
            // Whether visitors can leave other instances for these is for the reconciler to find out.
            if steady.is_routed_elsewhere(target).await? {
                return Ok(());
            }
            let here = down.iter().filter(|(server, _)| *server == target.server.entity.id);
            let down: Vec<Seat> = here.map(|(_, seat)| Seat::clone(seat)).collect();
            target.switch_and_verify(&steady.route(target, &down), &ProcessLog).await
        })
        .await?;
    }
    Ok(())
}
