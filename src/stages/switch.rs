//! `switch`: sends traffic to the new instances, has each router confirm it, and then records it.
//!
//! Writing a route and recording a release both come out the same when repeated. Undoing routes
//! back, and waits for the requests that the new instances have already taken.

use anyhow::{Context as _, Result};
use async_trait::async_trait;
use futures_util::future::join_all;

use super::context::Target;
use super::facts::Rollout;
use super::{Context, Nature, Outcome, Stage, drain};
use crate::model::{RunKind, RunState};
use crate::router::Switching;

pub struct Switch;

#[async_trait]
impl Stage for Switch {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let rollout: Rollout = context.need().await?;
        let targets = context.targets(&rollout).await?;
        let switch = async |target: &Target<'_>| {
            let port = Some(target.new_instance().port);
            route(context, target, port).await?;
            let confirmed = target.router.confirm(&context.app.name, port).await;
            confirmed.with_context(|| {
                format!("the switch on {} cannot be confirmed", target.server.name)
            })
        };
        join_all(targets.iter().map(switch)).await.into_iter().collect::<Result<()>>()?;
        record(context, &rollout, &targets, true).await?;
        let url = targets.first().and_then(|target| context.app.url(&target.server));
        context.say(format!(
            "v{} is live{}",
            rollout.release.version,
            url.map(|url| format!(" at {url}")).unwrap_or_default()
        ));
        Ok(Outcome::Done)
    }

    async fn undo(&self, context: &Context) -> Result<()> {
        let rollout: Rollout = context.need().await?;
        let targets = context.targets(&rollout).await?;
        let back = targets
            .iter()
            .map(|target| route(context, target, target.old_instance().map(|old| old.port)));
        join_all(back).await.into_iter().collect::<Result<()>>()?;
        record(context, &rollout, &targets, false).await?;
        context.say("traffic goes where it went before");
        let patience = rollout.release.service.drain;
        join_all(
            targets
                .iter()
                .map(|target| drain::await_quiet(context, target, target.new_instance(), patience)),
        )
        .await;
        Ok(())
    }

    fn nature(&self) -> Nature {
        Nature::Uninterruptible
    }
}

async fn route(context: &Context, target: &Target<'_>, port: Option<u16>) -> Result<()> {
    target.router.point(&context.app.name, port).await?;
    if target.switching == Switching::ByReload {
        context.adapters.publish(&target.server, &*context.out).await?;
    }
    Ok(())
}

/// Records that the rollout's release is `live`, or that what it displaced is live again.
async fn record(
    context: &Context,
    rollout: &Rollout,
    targets: &[Target<'_>],
    live: bool,
) -> Result<()> {
    let (run, release) = (&context.run, &rollout.release);
    let mut tx = context.store().begin().await?;
    let mut app = tx.lock(context.app.entity.id).await?;
    if (app.live_run_id == Some(run.entity.id)) == live {
        return Ok(());
    }
    (app.live_version, app.live_run_id) = match live {
        true => (Some(release.version), Some(run.entity.id)),
        false => (rollout.displaced_version, rollout.displaced_run),
    };
    tx.save(&mut app).await?;
    for Target { placement, wave, .. } in targets {
        tx.update(placement.entity.id, |placement| {
            placement.live_slot = if live { Some(wave.start) } else { wave.retire }
        })
        .await?;
    }
    // A release that has been live stays on record, even if the switch is taken back.
    if tx.find(release.entity.id).await?.is_none() {
        tx.insert(release).await?;
        tx.update(run.entity.id, |run| run.release_version = Some(release.version)).await?;
    }
    if let Some(displaced) = rollout.displaced_run.filter(|_| run.kind == RunKind::Rollback) {
        let (from, to) = if live {
            (RunState::Succeeded, RunState::RolledBack)
        } else {
            (RunState::RolledBack, RunState::Succeeded)
        };
        tx.update(displaced, |displaced| {
            displaced.state = if displaced.state == from { to } else { displaced.state }
        })
        .await?;
    }
    tx.commit().await
}
