//! Compares the database with what is on the servers, and repairs and records what has drifted.

use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use async_trait::async_trait;

use super::{RunsOn, Worker, WorkerContext};
use crate::deploy::journal::Automatic;
use crate::deploy::mask::Mask;
use crate::deploy::routing;
use crate::deploy::{AppServer, LockedApp, Services, each};
use crate::engine::intake;
use crate::host::{Output, ProcessLog};
use crate::model::{App, Event, Live, Run, RunKind, RunState, Seat, Server};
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
        let routers = mend_routers(services, &context.servers().await?).await;
        context.for_each_app(|app| mend_app(services, app)).await.and(routers)
    }
}

/// A router says something only when it has had to do something.
#[derive(Default)]
struct Repairs(Mutex<Vec<String>>);

impl Output for Repairs {
    fn write(&self, _: &[u8]) {}

    fn say(&self, text: &str) {
        if let Ok(mut repairs) = self.0.lock() {
            repairs.push(text.into());
        }
    }
}

async fn mend_routers(services: &Services, servers: &[Server]) -> Result<()> {
    if servers.is_empty() {
        return Ok(());
    }
    // An app that is being added is in the database a moment before it is in Caddy, and that is no drift.
    let Some(_alone) = services.store.try_lock(Lock::Ports).await? else { return Ok(()) };
    each(servers, |server| mend_router(services, server)).await.map(drop)
}

async fn mend_router(services: &Services, server: &Server) -> Result<()> {
    let repairs = Repairs::default();
    routing::sync_config(services, server, &repairs)
        .await
        .map_err(|error| error.context(server.name.clone()))?;
    let repairs = repairs.0.into_inner().unwrap_or_default();
    if !repairs.is_empty() {
        services
            .store
            .record_event(Event::new(
                server.tenant_id,
                &server.name,
                "drift.repaired",
                repairs.join("; "),
            ))
            .await?;
    }
    Ok(())
}

async fn mend_app(services: &Services, app: App) -> Result<()> {
    let Some(steady) = LockedApp::lock(services, app.entity.id).await? else { return Ok(()) };
    let targets = AppServer::all(services, &steady.app).await?;
    let mend = async |target: &AppServer<'_>| {
        let mut drift = Vec::new();
        let mended = mend_target(&steady, target, &mut drift).await;
        let mask = Mask::of_app(&services.store, app.entity.id).await?;
        let mended = mended.map_err(|error| anyhow!(mask.apply(format!("{error:#}").as_bytes())));
        let found = format!("on {}, {}", target.server.name, drift.join("; "));
        let (kind, message) = match &mended {
            Ok(()) => ("drift.repaired", found),
            Err(error) => ("drift.unrepaired", format!("{found}: {error:#}")),
        };
        if !drift.is_empty() {
            services
                .store
                .record_event(Event::new(app.tenant_id, &app.name, kind, message))
                .await?;
        }
        mended
    };
    each(&targets, mend).await.map(drop)
}

/// In the order that loses no request: route to what is up, start what is missing, route to that
/// too, and then stop what is left over.
async fn mend_target(
    steady: &LockedApp,
    target: &AppServer<'_>,
    drift: &mut Vec<String>,
) -> Result<()> {
    let (replica_set, seats, app) =
        (target.replica_set(&steady.release).await?, steady.seats(), &steady.app);
    let live = app.state.live.context("nothing is live")?;
    if let Some((seat, other)) = replica_set.mismatched(&seats).await?.first() {
        drift.push(format!(
            "{seat} ran v{other}, and not v{}, so a run is to replace it",
            live.version
        ));
        return queue_restart(target.services, app, live).await;
    }
    if let Some(slot) = app.live_slot() {
        replica_set.announce_port(slot).await?;
        if let Err(error) =
            replica_set.runtime.resupply(app, &steady.release, &Repairs::default()).await
        {
            tracing::warn!(
                app = app.name,
                "not every machine of {} has the image: {error:#}",
                target.server.name
            );
        }
    }
    let (down_instances, how): (Vec<Seat>, Vec<_>) =
        replica_set.down_instances(&seats).await?.into_iter().unzip();
    drift.extend(down_instances.iter().zip(how).map(|(seat, how)| format!("{seat} {how}")));
    let switch_and_verify = async |down: &[Seat]| {
        let route = steady.route(target, down);
        let is_off = target.router.current_route(&app.name).await? != route;
        if is_off {
            target.switch_and_verify(&route, &ProcessLog).await?;
        }
        anyhow::Ok(is_off)
    };
    let is_warm = |seat: &Seat| seat.is_web() && Some(seat.slot) != app.live_slot();
    let mut strays = replica_set.runtime.seats(app).await?;
    strays.retain(|seat| !(seats.contains(seat) || (live.standby.is_some() && is_warm(seat))));
    // Visitors who are being served by leftovers stay there until the live instances are healthy.
    let web_strays: Vec<_> = strays.iter().filter(|seat| seat.is_web()).cloned().collect();
    let strays_serve = replica_set.down_instances(&web_strays).await?.len() < web_strays.len()
        && steady.is_routed_elsewhere(target).await?;
    let has_web = seats.iter().any(|seat| seat.is_web() && !down_instances.contains(seat));
    let steers_now = !strays_serve && (has_web || down_instances.is_empty());
    let was_off = steers_now && switch_and_verify(&down_instances).await?;
    if (strays_serve || was_off) && down_instances.is_empty() {
        drift.push("the route led elsewhere".into());
    }
    replica_set.start(&down_instances, live.since).await?;
    replica_set.enable(&seats, true).await?;
    let unproven = if strays_serve { &seats } else { &down_instances };
    if strays_serve || !down_instances.is_empty() {
        // An instance's last words can hold secrets, and stay out of Cutover's own log.
        replica_set.await_healthy(unproven, &Repairs::default()).await?;
        switch_and_verify(&[]).await?;
    }

    drift.extend(strays.iter().map(|seat| format!("{seat} should not have been there")));
    replica_set.await_quiet(&strays, steady.release.service.drain.0, &ProcessLog).await;
    replica_set.stop(&strays, steady.release.service.drain.0, &ProcessLog).await
}

/// Replaces instances of another release as a deploy would, so that no request is lost.
async fn queue_restart(services: &Services, app: &App, live: Live) -> Result<()> {
    let mut tx = services.store.begin().await?;
    let app = tx.lock(app.entity.id).await?;
    let waiting = tx.deployments_in(app.entity.id, RunState::Pending).await?;
    if waiting.iter().any(|run| !run.awaiting_approval) {
        return Ok(());
    }
    if let Some(last) = tx.last_deployment(app.entity.id).await?
        && last.state == RunState::Failed
        && tx.journal_entry::<Automatic>(last.entity.id).await?.is_some()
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
    tx.put_journal_entry(&run, &Automatic { replaces: live.since, secrets_of: Some(live.since) })
        .await?;
    tx.commit().await
}
