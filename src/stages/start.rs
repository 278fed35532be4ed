//! `start`: starts the wave's new instances on each server.
//!
//! They have no traffic yet, so a repeat replaces them and the undo removes them. In both cases an
//! instance gets its time to drain, since a worker may already have taken a job.

use anyhow::Result;
use async_trait::async_trait;

use super::{CancelPolicy, Context, CurrentWave, Outcome, Stage};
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
        let CurrentWave { rollout, wave, app_servers } = context.current_wave().await?;
        if wave.start.is_empty() {
            return Ok(Outcome::Skipped("nothing starts in this wave".into()));
        }
        each(&app_servers, |app_server| async {
            let replica_set = app_server.replica_set(&rollout.release).await?;
            if rollout.is_warm {
                // After the database is restored from a backup, the slot can have another release.
                replica_set.ensure_running(&wave.start, rollout.since).await
            } else {
                replica_set.start(&wave.start, rollout.since).await
            }
        })
        .await?;
        let names: Vec<_> = wave.start.iter().map(ToString::to_string).collect();
        let action = if rollout.is_warm { "still warm:" } else { "started" };
        context.say(format!("{action} {}", names.join(", ")));
        Ok(Outcome::Done)
    }

    async fn undo(&self, context: &Context) -> Result<()> {
        let CurrentWave { rollout, wave, app_servers } = context.current_wave().await?;
        if wave.start.is_empty() {
            return Ok(());
        }
        each(&app_servers, |app_server| async {
            let replica_set = app_server.replica_set(&rollout.release).await?;
            replica_set.stop(&wave.start, rollout.release.service.drain.0, &*context.out).await
        })
        .await?;
        context.say("removed the new instances");
        Ok(())
    }

    fn cancel_policy(&self, _: &Step) -> CancelPolicy {
        CancelPolicy::Uninterruptible
    }
}
