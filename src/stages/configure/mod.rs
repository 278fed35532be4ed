//! `configure`: decides which release goes live, in which slot and in which waves, and prepares
//! the servers for it.
//!
//! It changes nothing that visitors see, so there is nothing to undo. A repeat plans again.

mod plan;
mod release;
mod servers;

use anyhow::{Result, bail};
use async_trait::async_trait;

use super::{Context, Outcome, Stage};
use crate::deploy::journal::{AutomaticRun, Rollout};
use crate::deploy::page_check::LiveAnswers;
use crate::deploy::{AppServer, Fault, each, outdated};
use crate::model::{App, FinalResult, RunKind, differing_names};
use crate::pipeline::{Kind, Scope};
use crate::router::Switching;
use crate::store::Lock;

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
        let check = outdated::Check { services, app: &context.app, run };
        if let Some(result) = check.before_rollout().await? {
            return Ok(Outcome::End(result));
        }
        // From here on the idle slot belongs to this run, and not to a standby or a watch period.
        let _lock = services.store.lock(Lock::App(run.app_id)).await?;
        let app: App = context.store().read().get(run.app_id).await?;
        let automatic = context.read_entry::<AutomaticRun>().await?;
        let live_since = app.state.live.map(|live| live.since);
        if automatic.as_ref().is_some_and(|automatic| Some(automatic.replaces) != live_since) {
            let reason = "another run has replaced what was live";
            return Ok(Outcome::End(FinalResult::skipped(reason)));
        }

        let mut rollout = plan::rollout(context, &app, automatic).await?;
        copy_secrets(context, &app, &rollout).await?;
        servers::update_placements(context, &app, &rollout).await?;
        let app_servers = AppServer::all(services, &app).await?;
        let prepare = |app_server| servers::prepare(context, app_server, &rollout);
        let switchings = each(&app_servers, prepare).await?;
        for (app_server, switching) in app_servers.iter().zip(switchings) {
            if switching == Switching::ByReload {
                rollout.reloading.push(app_server.server.entity.id);
            }
        }
        if !rollout.reloading.is_empty() && rollout.needs_request_log() {
            bail!(Fault(
                "a canary or a watch needs a Caddy that reads route files: 2.8 or later".into()
            ));
        }
        record_live_answers(context, &app_servers, &rollout).await?;
        context.write_entry(&rollout).await?;
        Ok(Outcome::Plan(Box::new(plan::pipeline(context, &rollout).await?)))
    }
}

/// Stores a copy of the secrets, which the rollout's instances get however often they are started.
async fn copy_secrets(context: &Context, app: &App, rollout: &Rollout) -> Result<()> {
    if rollout.kind == RunKind::Stop {
        return Ok(());
    }
    let mut tx = context.store().begin().await?;
    tx.copy_secrets(app, rollout.since).await?;
    let secrets = tx.deployed_secrets(app.entity.id, rollout.since).await?;
    let live_secrets = tx.deployed_secrets(app.entity.id, rollout.old_since()).await?;
    tx.commit().await?;
    for name in differing_names(&live_secrets, &secrets) {
        context.say(format!("the secret {name} differs from that of the live instances"));
    }
    release::validate(context, app, rollout, &secrets)
}

/// Journals how the live instances answer a visitor, if the strategy stops them before `health`
/// can compare them with the new ones.
async fn record_live_answers(
    context: &Context,
    app_servers: &[AppServer<'_>],
    rollout: &Rollout,
) -> Result<()> {
    let stops_old_first = rollout.waves.len() > 1 && rollout.started_web(0).is_none();
    if stops_old_first
        && let Some(app_server) = app_servers.first()
        && let Some(old) = &rollout.old
    {
        let replica_set = app_server.replica_set(old).await?;
        let health = &rollout.release.service.health;
        let answers = LiveAnswers::ask(&replica_set, &rollout.old_seats(), health).await;
        context.write_entry(&answers).await?;
    }
    Ok(())
}
