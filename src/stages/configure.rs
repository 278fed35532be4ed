//! `configure`: settles what is to go live, in which slot and by which waves, and clears the way.
//!
//! It changes nothing that visitors see, so there is nothing to undo.

use anyhow::{Context as _, Result, bail, ensure};
use async_trait::async_trait;

use super::facts::Rollout;
use super::target::{Target, each};
use super::{ARRANGING, Context, Fault, Outcome, Stage, freshness, platform, upload};
use crate::model::{App, Artifact, Entity, Live, Release, RunKind, RuntimeKind, Slot, Timestamp};
use crate::pipeline::Pipeline;
use crate::router::{Caddy, Switching};
use crate::strategy;

pub struct Configure;

#[async_trait]
impl Stage for Configure {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let Context { adapters, run, .. } = context;
        if let Some(ending) = freshness::overtaken(context).await? {
            return Ok(Outcome::End(ending));
        }
        // From here on the idle slot is this run's, and no watch or standby has a claim on it.
        let _held = adapters.store.hold(run.app_id).await?;
        let app = context.store().read().get(run.app_id).await?;
        let mut rollout = plan(context, &app).await?;
        make_room(context, &app, &rollout).await?;
        let targets = adapters.targets(&app).await?;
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
        platform::provide_secrets(context.store(), &app, &rollout.release).await?;
        context.remember(&rollout).await?;

        let mut pipeline = context.need::<Pipeline>().await?.in_waves(rollout.waves.len());
        for step in pipeline.steps.iter_mut().filter(|step| step.added) {
            if step.wave.is_some_and(|place| rollout.started_web(place.index).is_none()) {
                step.skip = Some("no new instance runs in this wave".into());
            }
        }
        Ok(Outcome::Plan(Box::new(pipeline)))
    }
}

async fn plan(context: &Context, app: &App) -> Result<Rollout> {
    let run = &context.run;
    let old = context.store().read().live_release(app).await?;
    let release = match run.kind {
        RunKind::Deploy => draft_release(context, app, old.as_ref()).await?,
        _ => upload::existing_release(context).await?,
    };
    if release.service.runtime != RuntimeKind::Systemd {
        release.port().map_err(Fault)?;
    }
    if release.env.contains_key("PORT") {
        context.say("warning: the variable PORT is ignored, as Cutover sets it");
    }
    let is_warm = run.kind == RunKind::Rollback && app.has_warm(release.version);
    let chosen = run
        .request
        .strategy
        .as_ref()
        .or(app.strategy.as_ref())
        .unwrap_or(&release.service.strategy);
    // A release that has been live needs no trial.
    let is_plain = is_warm || (chosen == strategy::CANARY && run.reuses_release());
    let strategy = if is_plain { strategy::BLUE_GREEN.into() } else { chosen.clone() };
    let planner = context.adapters.parts.strategy(&strategy).map_err(Fault)?;
    let slot = app.live_slot().map_or(Slot::Blue, Slot::other);
    let mut rollout = Rollout {
        release,
        old,
        before: app.live.map(|live| Live { standby: None, watch: None, ..live }),
        slot,
        waves: Vec::new(),
        since: app
            .live
            .and_then(|live| live.standby)
            .filter(|_| is_warm)
            .map_or(Timestamp::now(), |standby| standby.since),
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

async fn draft_release(context: &Context, app: &App, live: Option<&Release>) -> Result<Release> {
    let (run, artifact) = (&context.run, context.need::<Artifact>().await?);
    Ok(Release {
        entity: Entity::new(),
        tenant_id: app.tenant_id,
        app_id: app.entity.id,
        run_id: run.entity.id,
        // No other run can take the number: an app has one deployment at a time.
        version: context.store().read().next_version(app.entity.id).await?,
        previous_version: live.map(|live| live.version),
        commit_sha: run.commit_sha.clone(),
        image: run.request.image.as_ref().unwrap_or(&artifact.tag).clone(),
        artifact,
        env: app.env.clone().into_iter().chain(run.request.env.clone()).collect(),
        service: upload::service(context).await?,
        notes: run.request.notes.clone(),
    })
}

/// Gives the app a pair of ports for each replica, and has its requests recorded if they must be.
async fn make_room(context: &Context, app: &App, rollout: &Rollout) -> Result<()> {
    let (adapters, replicas) = (&context.adapters, usize::from(rollout.release.service.replicas));
    for (server, placement) in adapters.servers_of(app.entity.id).await? {
        let pairs = if server.swarm.is_some() { 1 } else { replicas };
        let missing = pairs.saturating_sub(placement.blue_ports.len());
        if missing > 0 || (rollout.is_observed() && !placement.observed) {
            let _alone = adapters.store.hold(ARRANGING).await?;
            let more = adapters.free_pairs(&server, missing, &[]).await?;
            let grow = |placement: &mut crate::model::Placement| {
                placement.blue_ports.extend(more);
                placement.observed |= rollout.is_observed();
            };
            context.store().update(placement.entity.id, grow).await?;
        }
    }
    Ok(())
}

/// Makes sure that the router is there, that only the live slot has traffic, and that the idle one is free.
async fn prepare(context: &Context, target: &Target<'_>, rollout: &Rollout) -> Result<Switching> {
    let (app, out) = (target.app, &*context.out);
    // A warm release had traffic a moment ago, so the router knows its ports. If it has lost them, the switch sees that.
    let switching = match rollout.is_warm && target.router.follows_files().await {
        true => Switching::ByFile,
        false => target.adapters.publish(&target.server, out).await?,
    };
    if switching == Switching::ByReload {
        context.say(format!("warning: {}", Caddy::reload_warning(&target.server)));
    }
    // A watch leaves the route observed, and a run that could not be undone may leave it anywhere.
    let (route, idle_ports) =
        (target.router.route(&app.name).await?, target.placement.ports_of(rollout.slot));
    if route.observed || route.ports().any(|port| idle_ports.contains(&port)) {
        if let Some(old) = &rollout.old {
            let (crew, seats) = (target.crew(old).await?, rollout.old_seats());
            crew.revive(&seats).await?;
            if !route.observed && crew.await_healthy(&seats, out).await.is_err() {
                context.say(format!(
                    "warning: v{}, which should be live, is not healthy",
                    old.version
                ));
            }
        }
        target.steer(&target.route(&strategy::evenly(&rollout.old_seats())), out).await?;
    }
    if let Some(live) = app.live.filter(|live| live.standby.is_some() || live.watch.is_some()) {
        context.store().update(app.entity.id, |app| app.live = rollout.before).await?;
        if let Some(standby) = live.standby.filter(|_| !rollout.is_warm) {
            target.dismiss(standby.version, rollout.slot).await?;
        }
    }
    let crew = target.crew(&rollout.release).await?;
    if target.server.swarm.is_some() {
        let mut left = crew.runtime.seats(app).await?;
        left.retain(|seat| seat.slot == rollout.slot && !rollout.is_warm);
        crew.remove(&left).await?;
        return crew.announce_port(rollout.slot).await.map(|()| switching);
    }
    for seat in rollout.new_seats().iter().filter(|seat| seat.is_web() && !rollout.is_warm) {
        let port = target.placement.port(seat).context("the app has too few ports")?;
        if target.host.is_listening(port).await {
            crew.remove(std::slice::from_ref(seat)).await?;
            let name = &target.server.name;
            ensure!(
                !target.host.is_listening(port).await,
                "port {port} on {name} is in use by something else: stop it (`ss -ltnp` names it), and deploy again"
            );
        }
    }
    Ok(switching)
}
