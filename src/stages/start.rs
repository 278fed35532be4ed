//! `start`: starts the wave's new instances on each server.
//!
//! They have no traffic yet, so a repeat replaces what is in their seats, and undoing empties those.
//! Either way an instance gets its time to drain, as a worker may have taken a job already.

use anyhow::Result;
use async_trait::async_trait;

use super::{CancelPolicy, Context, Outcome, Stage};
use crate::deploy::each;
use crate::pipeline::{Kind, Scope, Step};

pub const KIND: Kind = Kind {
    follows: Some(("configure", "it would have no slot")),
    leads_to: Some(("switch", "the new instance would get no traffic")),
    needs_workspace: false,
    ..Kind::new("start", Scope::Server)
};

pub struct Start;

#[async_trait]
impl Stage for Start {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let (rollout, wave, targets) = context.wave().await?;
        if wave.start.is_empty() {
            return Ok(Outcome::Skipped("nothing starts in this wave".into()));
        }
        each(&targets, |target| async {
            let replica_set = target.replica_set(&rollout.release).await?;
            if rollout.is_warm {
                // After a restore, the slot can hold another release than the database says.
                replica_set.ensure_running(&wave.start, rollout.since).await
            } else {
                replica_set.start(&wave.start, rollout.since).await
            }
        })
        .await?;
        let seats: Vec<_> = wave.start.iter().map(ToString::to_string).collect();
        context.say(format!(
            "{} {}",
            if rollout.is_warm { "still warm:" } else { "started" },
            seats.join(", ")
        ));
        Ok(Outcome::Done)
    }

    async fn undo(&self, context: &Context) -> Result<()> {
        let (rollout, wave, targets) = context.wave().await?;
        if !wave.start.is_empty() {
            each(&targets, |target| async {
                let replica_set = target.replica_set(&rollout.release).await?;
                replica_set.stop(&wave.start, rollout.release.service.drain.0, &*context.out).await
            })
            .await?;
            context.say("removed what it started");
        }
        Ok(())
    }

    fn cancel_policy(&self, _: &Step) -> CancelPolicy {
        CancelPolicy::Uninterruptible
    }
}
