//! `drain`: waits for the old instances' open requests to end, and then stops those instances.
//!
//! A repeat finds less to do. The undo starts them again, except in the last wave: once its drain
//! has begun, the new release stays live.

use anyhow::Result;
use async_trait::async_trait;

use super::{CancelPolicy, Context, CurrentWave, Outcome, Stage};
use crate::deploy::{AppServer, each, page_check, readiness};
use crate::model::RunKind;
use crate::pipeline::{Kind, Scope, Step};

pub const KIND: Kind = Kind {
    follows: Some(("switch", "it would stop the instance that serves")),
    needs_workspace: false,
    ..Kind::new("drain", Scope::Server)
};

pub struct Drain;

#[async_trait]
impl Stage for Drain {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let CurrentWave { rollout, wave, app_servers } = context.current_wave().await?;
        let Some(old) = rollout.retiring_release(&wave) else {
            return Ok(Outcome::Skipped("no instance stops in this wave".into()));
        };
        let mut seats = wave.retire.clone();
        let live = rollout.live_after_switch(context.run.entity.id);
        if context.is_last_wave() && live.standby.is_some() {
            seats.retain(|seat| !seat.is_web());
            context.say(format!("v{} stays warm, with no traffic", old.version));
        }
        let grace = rollout.release.service.drain.max(old.service.drain).0;
        let drain = async |app_server: &AppServer<'_>| {
            let replica_set = app_server.replica_set(old).await?;
            replica_set.wait_until_drained(&seats, grace, &*context.out).await;
            // The last drain is never undone, so a failure to stop is retried once here.
            if replica_set.stop(&seats, grace, &*context.out).await.is_err() {
                replica_set.stop(&seats, grace, &*context.out).await?;
            }
            for seat in &seats {
                context.say(format!("stopped {seat} on {}", app_server.server.name));
            }
            Ok(())
        };
        match each(&app_servers, drain).await {
            Ok(_) => {}
            // Visitors have the new release, so the run succeeds whatever happens to the old one.
            Err(error) if context.is_last_wave() && rollout.kind != RunKind::Stop => {
                context.say(format!(
                    "warning: cannot stop the old instances, which are removed later: {error:#}"
                ));
            }
            Err(error) => return Err(error),
        }
        Ok(Outcome::Done)
    }

    async fn undo(&self, context: &Context) -> Result<()> {
        let CurrentWave { rollout, wave, app_servers } = context.current_wave().await?;
        let Some(old) = rollout.retiring_release(&wave) else { return Ok(()) };
        context.say(format!("bringing v{} back", old.version));
        each(&app_servers, |app_server| async {
            let replica_set = app_server.replica_set(old).await?;
            replica_set.restart_down(&wave.retire, rollout.old_since()).await?;
            let healthy = readiness::wait_until_healthy(&replica_set, &wave.retire, &*context.out);
            let Err(error) = healthy.await else { return Ok(()) };
            // An error ends the undo, which leaves traffic where it is. That is right only if
            // visitors are being served there, and the old instances would not answer them.
            if !wave.split.is_empty() && !page_check::all_answer(&replica_set, &wave.retire).await {
                return Err(error);
            }
            context.say(format!("warning: v{} is back, but not healthy: {error:#}", old.version));
            Ok(())
        })
        .await?;
        Ok(())
    }

    fn cancel_policy(&self, step: &Step) -> CancelPolicy {
        if step.wave.is_none_or(|position| position.is_last) {
            CancelPolicy::PointOfNoReturn
        } else {
            CancelPolicy::Uninterruptible
        }
    }
}
