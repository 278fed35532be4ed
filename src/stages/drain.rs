//! `drain`: lets the retiring instances' requests end, sends them their stop signal, and kills those that stay.
//!
//! A repeat finds less to do. Undoing starts them again, except after the last wave: from its
//! drain on, the new release stays live.

use anyhow::Result;
use async_trait::async_trait;

use super::{CancelPolicy, Context, Outcome, Stage};
use crate::deploy::page_check;
use crate::deploy::{AppServer, each, readiness};
use crate::model::{RunKind, Seat};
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
        let (rollout, wave, targets) = context.wave().await?;
        let Some(old) = rollout.old.as_ref().filter(|_| !wave.retire.is_empty()) else {
            return Ok(Outcome::Skipped("nothing retires in this wave".into()));
        };
        let stays_warm =
            context.is_last_wave() && rollout.outcome(context.run.entity.id).standby.is_some();
        let seats: Vec<Seat> =
            wave.retire.iter().filter(|seat| !(stays_warm && seat.is_web())).cloned().collect();
        if stays_warm {
            context.say(format!("v{} stays warm, with no traffic", old.version));
        }
        let grace = rollout.release.service.drain.max(old.service.drain).0;
        let retire = async |target: &AppServer<'_>| {
            let replica_set = target.replica_set(old).await?;
            replica_set.wait_until_drained(&seats, grace, &*context.out).await;
            // Nothing undoes the last drain, so it gets a second try of its own.
            if replica_set.stop(&seats, grace, &*context.out).await.is_err() {
                replica_set.stop(&seats, grace, &*context.out).await?;
            }
            seats
                .iter()
                .for_each(|seat| context.say(format!("stopped {seat} on {}", target.server.name)));
            Ok(())
        };
        match each(&targets, retire).await {
            // Visitors have the new release, whatever becomes of the old one.
            Err(error) if context.is_last_wave() && rollout.kind != RunKind::Stop => {
                context.say(format!(
                    "warning: cannot stop the old instances, which are cleared later: {error:#}"
                ));
            }
            retired => drop(retired?),
        }
        Ok(Outcome::Done)
    }

    async fn undo(&self, context: &Context) -> Result<()> {
        let (rollout, wave, targets) = context.wave().await?;
        let Some(old) = rollout.old.as_ref().filter(|_| !wave.retire.is_empty()) else {
            return Ok(());
        };
        context.say(format!("bringing v{} back", old.version));
        each(&targets, |target| async {
            let replica_set = target.replica_set(old).await?;
            replica_set.restart_down(&wave.retire, rollout.old_since()).await?;
            let Err(error) =
                readiness::wait_until_healthy(&replica_set, &wave.retire, &*context.out).await
            else {
                return Ok(());
            };
            // An error ends the undo, which leaves visitors where they are. That is right only
            // if they are being served there, and the old instances would not answer them.
            if !wave.split.is_empty() && !page_check::all_answer(&replica_set, &wave.retire).await {
                return Err(error);
            }
            context.say(format!("warning: v{} is back, but not healthy: {error:#}", old.version));
            Ok(())
        })
        .await
        .map(drop)
    }

    fn cancel_policy(&self, step: &Step) -> CancelPolicy {
        if step.wave.is_none_or(|place| place.is_last) {
            CancelPolicy::PointOfNoReturn
        } else {
            CancelPolicy::Uninterruptible
        }
    }
}
