//! `configure`: settles what is to go live and in which slot, and makes sure that the way is clear.
//!
//! It changes nothing that visitors see, so there is nothing to undo.

use anyhow::{Result, bail};
use async_trait::async_trait;

use super::context::Target;
use super::facts::{Rollout, ServerRollout};
use super::{Context, Fault, Outcome, Stage, upload};
use crate::model::{Artifact, Entity, Release, RunKind};
use crate::pipeline::Pipeline;
use crate::router::{Caddy, Switching};
use crate::strategy;

pub struct Configure;

#[async_trait]
impl Stage for Configure {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let Context { adapters, app, run, out, .. } = context;
        let release = match run.kind {
            RunKind::Rollback => upload::rollback_target(context).await?,
            _ => draft_release(context).await?,
        };
        let port = release.port().map_err(Fault)?;
        if release.env.get("PORT").is_some_and(|set| *set != port.to_string()) {
            context
                .say(format!("the variable PORT is ignored: the app is told to listen on {port}"));
        }

        let strategy = run.request.strategy.unwrap_or(release.service.strategy);
        let mut servers = Vec::new();
        for (server, placement) in adapters.servers_of(app.entity.id).await? {
            // If a run was cut off and could not be undone, the route may be on the idle slot.
            adapters.router(&server)?.point(&app.name, placement.live_port()).await?;
            let switching = adapters.publish(&server, &**out).await?;
            if switching == Switching::ByReload {
                context.say(format!("warning: {}", Caddy::reload_warning(&server)));
            }
            let wave = strategy::plan(strategy, placement.live_slot);
            servers.push(ServerRollout { server_id: server.entity.id, wave, switching });
        }
        let rollout = Rollout {
            release,
            servers,
            displaced_version: app.live_version,
            displaced_run: app.live_run_id,
        };
        for target in context.targets(&rollout).await? {
            clear_idle_slot(&target).await?;
            let (version, idle) = (rollout.release.version, target.new_instance());
            context.say(format!(
                "v{version} goes to {} on {}, port {}",
                idle.slot, target.server.name, idle.port
            ));
        }
        context.remember(&rollout).await?;
        Ok(Outcome::Done)
    }
}

async fn draft_release(context: &Context) -> Result<Release> {
    let Context { app, run, .. } = context;
    let mut db = context.store().read();
    let artifact: Artifact = context.need().await?;
    // An image comes with no pipeline file, so it runs as the live release does.
    let service = match db.live_release(app).await?.filter(|_| run.request.image.is_some()) {
        Some(live) => live.service,
        None => context.need::<Pipeline>().await?.service,
    };
    Ok(Release {
        entity: Entity::new(),
        tenant_id: app.tenant_id,
        app_id: app.entity.id,
        run_id: run.entity.id,
        // No other run can take the number: this one holds all of the app's servers.
        version: db.next_version(app.entity.id).await?,
        previous_version: app.live_version,
        commit_sha: run.commit_sha.clone(),
        image: run.request.image.as_ref().unwrap_or(&artifact.tag).clone(),
        artifact,
        env: app.env.clone().into_iter().chain(run.request.env.clone()).collect(),
        service,
        notes: run.request.notes.clone(),
    })
}

async fn clear_idle_slot(target: &Target<'_>) -> Result<()> {
    let idle = target.new_instance();
    if target.host.is_listening(idle.port).await {
        target.runtime.remove(idle).await?;
        if target.host.is_listening(idle.port).await {
            let (port, server) = (idle.port, &target.server.name);
            bail!(
                "port {port} on {server} is in use by something else: stop it (`ss -ltnp` names it), and deploy again"
            );
        }
    }
    Ok(())
}
