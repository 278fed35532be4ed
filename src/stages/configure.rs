//! `configure`: settles what is to go live, in which slot and by which waves, and clears the way.
//!
//! It changes nothing that visitors see, so there is nothing to undo.

use anyhow::{Result, bail};
use async_trait::async_trait;

use super::{Context, Outcome, Stage, freshness, release};
use crate::deploy::journal::{Automatic, Rollout};
use crate::deploy::page_check::LiveAnswers;
use crate::deploy::routing;
use crate::deploy::{AppServer, each, readiness};
use crate::deploy::{Fault, environment};
use crate::model::{App, FinalResult, Live, Release, RunKind, Slot, Timestamp, differing_names};
use crate::pipeline::{Kind, Pipeline, Scope};
use crate::router::{Caddy, Switching};
use crate::store::Lock;
use crate::strategy;

pub const KIND: Kind = Kind {
    follows: Some(("upload", "the server would have no artifact")),
    needs_workspace: false,
    ..Kind::new("configure", Scope::Server)
};

pub struct Configure;

#[async_trait]
impl Stage for Configure {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let Context { services, run, .. } = context;
        if let Some(ending) = freshness::overtaken(context).await? {
            return Ok(Outcome::End(ending));
        }
        // From here on the idle slot is this run's, and no watch or standby has a claim on it.
        let _held = services.store.lock(Lock::App(run.app_id)).await?;
        let app: App = context.store().read().get(run.app_id).await?;
        let automatic = context.recall::<Automatic>().await?;
        let since = app.state.live.map(|live| live.since);
        if automatic.as_ref().is_some_and(|automatic| Some(automatic.replaces) != since) {
            return Ok(Outcome::End(FinalResult::skipped(
                "another run has replaced what was live",
            )));
        }
        let mut rollout = plan(context, &app, automatic).await?;
        copy_secrets(context, &app, &rollout).await?;
        make_room(context, &app, &rollout).await?;
        let targets = AppServer::all(services, &app).await?;
        let switchings = each(&targets, |target| prepare(context, target, &rollout)).await?;
        let reloading = targets
            .iter()
            .zip(switchings)
            .filter(|(_, switching)| *switching == Switching::ByReload);
        rollout.reloading = reloading.map(|(target, _)| target.server.entity.id).collect();
        if !rollout.reloading.is_empty() && rollout.is_observed() {
            bail!(Fault(
                "a canary or a watch needs a Caddy that reads route files: 2.8 or later".into()
            ));
        }
        remember_live_answers(context, &targets, &rollout).await?;
        context.remember(&rollout).await?;

        let mut pipeline = context.need::<Pipeline>().await?.in_waves(rollout.waves.len());
        for step in pipeline.steps.iter_mut().filter(|step| step.scope != Scope::Server) {
            if step.added && step.wave.is_some_and(|place| !rollout.has_started(place.index)) {
                step.skip = Some("no new instance runs in this wave".into());
            }
        }
        Ok(Outcome::Plan(Box::new(pipeline)))
    }
}

async fn plan(context: &Context, app: &App, automatic: Option<Automatic>) -> Result<Rollout> {
    let run = &context.run;
    let old = context.store().read().live_release(app).await?;
    let release = release::for_run(context, app, old.as_ref()).await?;
    environment::provide_secrets(context.store(), app, &release).await?;
    let is_warm = release::is_warm(context, app).await?;
    let since = match app.state.live.and_then(|live| live.standby) {
        Some(standby) if is_warm => standby.since,
        _ => automatic.and_then(|automatic| automatic.secrets_of).unwrap_or(Timestamp::now()),
    };
    let strategy = if is_warm {
        strategy::BLUE_GREEN
    } else {
        strategy_for(context, app, &release, old.as_ref())
    }
    .to_owned();
    let planner = context.services.plugins.strategy(&strategy).map_err(Fault)?;
    let slot = app.live_slot().map_or(Slot::Blue, Slot::other);
    let mut rollout = Rollout {
        release,
        old,
        before: app.state.live.map(|live| Live { standby: None, watch: None, ..live }),
        slot,
        waves: Vec::new(),
        since,
        is_warm,
        kind: run.kind,
        reloading: Vec::new(),
    };
    rollout.waves = strategy::plan(
        planner,
        &rollout.old_seats(),
        &rollout.new_seats(),
        &rollout.release.service,
    )
    .map_err(|flaw| anyhow::anyhow!("the strategy {strategy} cannot be followed: {flaw}"))?;
    if run.kind != RunKind::Stop {
        context.say(format!(
            "v{} goes to {slot}, {strategy}, in {} wave(s)",
            rollout.release.version,
            rollout.waves.len()
        ));
    }
    Ok(rollout)
}

fn strategy_for<'a>(
    context: &'a Context,
    app: &'a App,
    release: &'a Release,
    old: Option<&Release>,
) -> &'a str {
    let asked = context.run.request.strategy.as_ref().or(app.strategy.as_ref());
    let chosen = asked.unwrap_or(&release.service.strategy).as_str();
    let shares_traffic = release.service.web && old.is_none_or(|old| old.service.web);
    match chosen {
        // An artifact that has been live needs no trial.
        strategy::CANARY if context.run.reuses_release() => strategy::BLUE_GREEN,
        strategy::CANARY | "rolling" if !shares_traffic => {
            context.say(format!("warning: {chosen} needs a web process in both releases"));
            strategy::BLUE_GREEN
        }
        _ => chosen,
    }
}

/// From here on the rollout's instances get these secrets, however often they are started.
async fn copy_secrets(context: &Context, app: &App, rollout: &Rollout) -> Result<()> {
    if rollout.kind == RunKind::Stop {
        return Ok(());
    }
    let mut tx = context.store().begin().await?;
    tx.copy_secrets(app, rollout.since).await?;
    let secrets = tx.deployed_secrets(app.entity.id, rollout.since).await?;
    let before = tx.deployed_secrets(app.entity.id, rollout.old_since()).await?;
    tx.commit().await?;
    for name in differing_names(&before, &secrets) {
        context.say(format!("the secret {name} differs from that of the live instances"));
    }
    release::check(context, app, rollout, &secrets)
}

/// Where the strategy stops the old instances first, they cannot be compared with the new ones later.
async fn remember_live_answers(
    context: &Context,
    targets: &[AppServer<'_>],
    rollout: &Rollout,
) -> Result<()> {
    let stops_first = rollout.waves.len() > 1 && rollout.started_web(0).is_none();
    if let Some((target, old)) = targets.first().zip(rollout.old.as_ref())
        && stops_first
    {
        let (replica_set, health) =
            (target.replica_set(old).await?, &rollout.release.service.health);
        context
            .remember(&LiveAnswers::ask(&replica_set, &rollout.old_seats(), health).await)
            .await?;
    }
    Ok(())
}

/// Gives the app a pair of ports for each replica, and has its requests recorded if they must be.
async fn make_room(context: &Context, app: &App, rollout: &Rollout) -> Result<()> {
    let (services, replicas) =
        (&context.services, usize::from(rollout.release.service.web_replicas()));
    for (server, placement) in services.store.read().servers_of(app.entity.id).await? {
        let pairs = server.topology().port_pairs(replicas);
        let missing = pairs.saturating_sub(placement.blue_ports.len());
        if missing > 0 || (rollout.is_observed() && !placement.logs_requests) {
            let ports = crate::deploy::PortAllocator::lock(services).await?;
            let more = ports.free_pairs(&server, missing, &[]).await?;
            let grow = |placement: &mut crate::model::Placement| {
                placement.blue_ports.extend(more);
                placement.logs_requests |= rollout.is_observed();
            };
            context.store().update(placement.entity.id, grow).await?;
        }
    }
    Ok(())
}

/// Makes sure that the router is there, that only the live slot has traffic, and that the idle one is free.
/// It also makes the volumes.
async fn prepare(
    context: &Context,
    target: &AppServer<'_>,
    rollout: &Rollout,
) -> Result<Switching> {
    let (app, out) = (target.app, &*context.out);
    // A warm release had traffic a moment ago, so the router knows its ports. If it has lost them, the switch sees that.
    let switching = match rollout.is_warm && target.router.reads_route_files().await {
        true => Switching::ByFile,
        false => routing::sync_config(target.services, &target.server, out).await?,
    };
    if switching == Switching::ByReload {
        context.say(format!("warning: {}", Caddy::reload_warning(&target.server)));
    }
    // A watch leaves the route observed, and a run that could not be undone may leave it anywhere.
    let (route, idle_ports) =
        (target.router.current_route(&app.name).await?, target.placement.ports_of(rollout.slot));
    if route.observed || route.ports().any(|port| idle_ports.contains(&port)) {
        if let Some(old) = &rollout.old {
            let (replica_set, seats) = (target.replica_set(old).await?, rollout.old_seats());
            replica_set.restart_down(&seats, rollout.old_since()).await?;
            if !route.observed
                && readiness::wait_until_healthy(&replica_set, &seats, out).await.is_err()
            {
                context.say(format!(
                    "warning: v{}, which should be live, is not healthy",
                    old.version
                ));
            }
        }
        target
            .switch_and_verify(&target.route(&strategy::evenly(&rollout.old_seats())), out)
            .await?;
    }
    if let Some(live) = app.state.live.filter(|live| live.standby.is_some() || live.watch.is_some())
    {
        context.store().update(app.entity.id, |app| app.state.live = rollout.before).await?;
        if let Some(standby) = live.standby.filter(|_| !rollout.is_warm) {
            target.stop_standby(standby.version, rollout.slot).await?;
        }
    }
    let replica_set = target.replica_set(&rollout.release).await?;
    if !rollout.is_warm {
        replica_set.prepare_volumes(rollout.old.as_ref().map(|old| &old.service), out).await?;
        replica_set.clear_slot(rollout.slot, &rollout.new_seats(), out).await?;
    }
    replica_set.set_upstream_port(rollout.slot).await?;
    Ok(switching)
}
