//! Checks every live instance, and keeps traffic from the replicas that fail.

use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use futures_util::future::join_all;

use super::{Worker, WorkerContext};
use crate::host::ProcessLog;
use crate::model::{App, AppHealth, Entity, Happening, HealthResult, HealthState, Release, Seat};
use crate::runtime::Condition;
use crate::stages::mask::Mask;
use crate::stages::{Adapters, Target, each, probe};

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

    async fn run(&self, context: &WorkerContext) -> Result<()> {
        context.for_each_app(|app| check_app(&context.adapters, app)).await
    }
}

/// What the instance answered: `Ok` if that passes.
async fn check(target: &Target<'_>, release: &Release, seat: &Seat) -> Result<String, String> {
    let unreachable = |error: anyhow::Error| format!("{error:#}");
    let crew = target.crew(release).await.map_err(unreachable)?;
    match crew.condition(seat).await.map_err(unreachable)? {
        Condition::Down(how) => Err(format!("it {how}")),
        Condition::Running { .. } if !seat.is_web() => Ok("it is running".into()),
        Condition::Running { .. } => probe::until_passed(&crew, seat, PATIENCE)
            .await
            .map_err(|last| last.unwrap_or("no answer".into())),
    }
}

async fn check_app(adapters: &Adapters, app: App) -> Result<()> {
    // The checks are made with no hold on the app, so that they never keep a deploy waiting.
    let Some((app, release, seats)) = adapters
        .steady(app.entity.id)
        .await?
        .map(|steady| (steady.app.clone(), steady.release.clone(), steady.seats()))
    else {
        return Ok(());
    };
    let targets = adapters.targets(&app).await?;
    let mut instances = Vec::new();
    for target in &targets {
        instances.extend(seats.iter().map(|seat| (target, seat)));
    }
    let answers =
        join_all(instances.iter().map(|(target, seat)| check(target, &release, seat))).await;
    let steady = adapters
        .steady(app.entity.id)
        .await?
        .filter(|steady| steady.app.live == app.live && !seats.is_empty());
    let (Some(mut steady), Some(live)) = (steady, app.live) else { return Ok(()) };

    let mask = Mask::of_app(&adapters.store, app.entity.id).await?;
    let (mut failing, mut complaints, mut serves) = (Vec::new(), Vec::new(), false);
    let mut tx = adapters.store.begin().await?;
    for ((target, seat), answer) in instances.into_iter().zip(answers) {
        let (instance, ok) = (format!("{}/{seat}", target.server.name), answer.is_ok());
        let detail = mask.apply(answer.unwrap_or_else(|complaint| complaint).as_bytes());
        serves |= ok && seat.is_web();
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
        steady.app.last_health.as_ref().map_or(HealthState::Healthy, |health| health.state);
    let reroute =
        !failing.is_empty() || steady.app.health().is_some_and(|health| !health.failing.is_empty());
    steady.app = tx
        .update(app.entity.id, |app| {
            app.last_health = Some(AppHealth { state, failing, of: live.since })
        })
        .await?;
    if state != before {
        let message = if complaints.is_empty() {
            "every instance passes its check".into()
        } else {
            complaints.join("; ")
        };
        tx.record(Happening::new(app.tenant_id, &app.name, &format!("health.{state}"), message));
    }
    tx.commit().await?;
    if reroute {
        each(&targets, |target| async {
            target.steer(&steady.route(target, &[]), &ProcessLog).await
        })
        .await?;
    }
    Ok(())
}
