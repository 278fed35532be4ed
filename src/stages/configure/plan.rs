//! Plans the rollout, and repeats the pipeline's stages for each of its waves.

use anyhow::{Result, anyhow};

use super::release;
use crate::deploy::journal::{AutomaticRun, Rollout};
use crate::deploy::{Fault, environment, run_release};
use crate::model::{App, Live, Release, RunKind, Slot, Timestamp};
use crate::pipeline::{Pipeline, Scope};
use crate::stages::Context;
use crate::strategy;

/// Picks the release, the slot and the strategy, and has the strategy plan the waves.
pub async fn rollout(
    context: &Context,
    app: &App,
    automatic: Option<AutomaticRun>,
) -> Result<Rollout> {
    let run = &context.run;
    let old = context.store().read().live_release(app).await?;
    let release = release::for_run(context, app, old.as_ref()).await?;
    environment::provide_secrets(context.store(), app, &release).await?;
    let is_warm = run_release::is_standby(context.store(), app, run).await?;
    let since = match app.state.live.and_then(|live| live.standby) {
        Some(standby) if is_warm => standby.since,
        _ => automatic.and_then(|automatic| automatic.secrets_of).unwrap_or(Timestamp::now()),
    };
    let strategy_name = if is_warm {
        strategy::BLUE_GREEN.into()
    } else {
        choose_strategy(context, app, &release, old.as_ref())
    };
    let strategy = context.services.plugins.strategy(&strategy_name).map_err(Fault)?;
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
    let service = &rollout.release.service;
    rollout.waves = strategy::plan(strategy, &rollout.old_seats(), &rollout.new_seats(), service)
        .map_err(|reason| {
        anyhow!("the strategy {strategy_name} cannot be followed: {reason}")
    })?;
    if run.kind != RunKind::Stop {
        let version = rollout.release.version;
        let waves = rollout.waves.len();
        context.say(format!("v{version} goes to {slot}, {strategy_name}, in {waves} wave(s)"));
    }
    Ok(rollout)
}

/// The strategy that the run, the app or the release names, in that order, if it can be used.
fn choose_strategy(
    context: &Context,
    app: &App,
    release: &Release,
    old: Option<&Release>,
) -> String {
    let overridden = context.run.request.strategy.as_ref().or(app.strategy.as_ref());
    let name = overridden.unwrap_or(&release.service.strategy).as_str();
    let both_serve_traffic = release.service.web && old.is_none_or(|old| old.service.web);
    // An artifact that has been live before needs no canary.
    if name == strategy::CANARY && context.run.reuses_release() {
        return strategy::BLUE_GREEN.into();
    }
    if matches!(name, strategy::CANARY | strategy::ROLLING) && !both_serve_traffic {
        context.say(format!("warning: {name} needs a web process in both releases"));
        return strategy::BLUE_GREEN.into();
    }
    name.into()
}

/// The run's pipeline with its stages from `start` to `drain` repeated for each wave. An added
/// stage is skipped in a wave where it would have no new instance to test.
pub async fn pipeline(context: &Context, rollout: &Rollout) -> Result<Pipeline> {
    let mut pipeline = context.require_entry::<Pipeline>().await?.in_waves(rollout.waves.len());
    for step in pipeline.steps.iter_mut().filter(|step| step.scope != Scope::Server) {
        if step.added && step.wave.is_some_and(|position| !rollout.has_started(position.index)) {
            step.skip = Some("no new instance runs in this wave".into());
        }
    }
    Ok(pipeline)
}
