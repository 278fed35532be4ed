//! `start`: starts the wave's new instances on each server.
//!
//! They have no traffic yet, so a repeat replaces what is in their seats, and undoing empties those.
//! Either way an instance gets its time to drain, as a worker may have taken a job already.

use anyhow::Result;
use async_trait::async_trait;

use super::target::each;
use super::{Context, Nature, Outcome, Stage};
use crate::pipeline::Step;

pub struct Start;

#[async_trait]
impl Stage for Start {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let (rollout, wave, targets) = context.wave().await?;
        if wave.start.is_empty() {
            return Ok(Outcome::Skipped("nothing starts in this wave".into()));
        }
        each(&targets, |target| async {
            let crew = target.crew(&rollout.release).await?;
            if rollout.is_warm {
                // After a restore, the slot can hold another release than the database says.
                let (wrong, _): (Vec<_>, Vec<_>) =
                    crew.mismatched(&wave.start).await?.into_iter().unzip();
                crew.start(&wrong, rollout.since).await?;
                crew.revive(&wave.start, rollout.since).await
            } else {
                crew.start(&wave.start, rollout.since).await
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
                let crew = target.crew(&rollout.release).await?;
                crew.stop(&wave.start, rollout.release.service.drain.0, &*context.out).await
            })
            .await?;
            context.say("removed what it started");
        }
        Ok(())
    }

    fn nature(&self, _: &Step) -> Nature {
        Nature::Uninterruptible
    }
}
