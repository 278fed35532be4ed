//! Prepares each server for a rollout: its ports, its router, its volumes and its idle slot.

use anyhow::Result;

use crate::deploy::journal::Rollout;
use crate::deploy::{AppServer, PortAllocator, readiness, routing};
use crate::model::{App, Placement};
use crate::router::{Caddy, Switching};
use crate::stages::Context;
use crate::strategy;

/// Gives the app enough ports on each server, and turns on its request log if the rollout needs it.
pub async fn update_placements(context: &Context, app: &App, rollout: &Rollout) -> Result<()> {
    let replicas = usize::from(rollout.release.service.web_replicas());
    for (server, placement) in context.store().read().servers_of(app.entity.id).await? {
        let pairs = server.topology().port_pairs(replicas);
        let missing = pairs.saturating_sub(placement.blue_ports.len());
        if missing > 0 || (rollout.needs_request_log() && !placement.logs_requests) {
            let allocator = PortAllocator::lock(&context.services).await?;
            let new_ports = allocator.free_pairs(&server, missing, &[]).await?;
            let update = |placement: &mut Placement| {
                placement.blue_ports.extend(new_ports);
                placement.logs_requests |= rollout.needs_request_log();
            };
            context.store().update(placement.entity.id, update).await?;
        }
    }
    Ok(())
}

/// Prepares one server, and returns how its router switches traffic.
pub async fn prepare(
    context: &Context,
    app_server: &AppServer<'_>,
    rollout: &Rollout,
) -> Result<Switching> {
    let out = &*context.out;
    let switching = configure_router(context, app_server, rollout).await?;
    route_to_live_slot(context, app_server, rollout).await?;
    end_standby_and_watch(context, app_server, rollout).await?;
    let replica_set = app_server.replica_set(&rollout.release).await?;
    if !rollout.is_warm {
        replica_set.prepare_volumes(rollout.old.as_ref().map(|old| &old.service), out).await?;
        replica_set.clear_slot(rollout.slot, &rollout.new_seats(), out).await?;
    }
    replica_set.set_upstream_port(rollout.slot).await?;
    Ok(switching)
}

async fn configure_router(
    context: &Context,
    app_server: &AppServer<'_>,
    rollout: &Rollout,
) -> Result<Switching> {
    // A standby release had traffic recently, so the router knows its ports. If the router has
    // lost them since, the switch notices.
    if rollout.is_warm && app_server.router.reads_route_files().await {
        return Ok(Switching::ByFile);
    }
    let server = &app_server.server;
    let switching = routing::sync_config(&context.services, server, &*context.out).await?;
    if switching == Switching::ByReload {
        context.say(format!("warning: {}", Caddy::reload_warning(server)));
    }
    Ok(switching)
}

/// Makes sure that only the live slot has traffic, and that no request log is being written.
///
/// A watch period leaves the request log on, and a run that could not be undone may have left
/// traffic on the idle slot.
async fn route_to_live_slot(
    context: &Context,
    app_server: &AppServer<'_>,
    rollout: &Rollout,
) -> Result<()> {
    let out = &*context.out;
    let route = app_server.router.current_route(&app_server.app.name).await?;
    let idle_ports = app_server.placement.ports_of(rollout.slot);
    if !route.observed && !route.ports().any(|port| idle_ports.contains(&port)) {
        return Ok(());
    }
    let seats = rollout.old_seats();
    if let Some(old) = &rollout.old {
        let replica_set = app_server.replica_set(old).await?;
        replica_set.restart_down(&seats, rollout.old_since()).await?;
        if !route.observed
            && readiness::wait_until_healthy(&replica_set, &seats, out).await.is_err()
        {
            context.say(format!("warning: v{}, which should be live, is not healthy", old.version));
        }
    }
    app_server.switch_and_verify(&app_server.route(&strategy::evenly(&seats)), out).await
}

/// Ends the live release's watch period, and stops the standby unless the rollout goes back to it.
async fn end_standby_and_watch(
    context: &Context,
    app_server: &AppServer<'_>,
    rollout: &Rollout,
) -> Result<()> {
    let app = app_server.app;
    let Some(live) = app.state.live else { return Ok(()) };
    if live.standby.is_some() || live.watch.is_some() {
        context.store().update(app.entity.id, |app| app.state.live = rollout.before).await?;
    }
    if !rollout.is_warm
        && let Some(standby) = live.standby
    {
        app_server.stop_standby(standby.version, rollout.slot).await?;
    }
    Ok(())
}
