//! `drain`: lets the retiring instances' requests end, sends them SIGTERM, and kills those that stay.
//!
//! A repeat finds less to do. Undoing starts them again, except after the last wave: from its
//! drain on, the new release stays live.

use anyhow::Result;
use async_trait::async_trait;

use super::target::{Target, each};
use super::{Context, Nature, Outcome, Stage};
use crate::model::Seat;
use crate::pipeline::Step;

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
        let grace = rollout.release.service.drain.0;
        let retire = async |target: &Target<'_>| {
            let crew = target.crew(old).await?;
            crew.await_quiet(&seats, grace, &*context.out).await;
            // Nothing undoes the last drain, so it gets a second try of its own.
            if crew.stop(&seats, grace).await.is_err() {
                crew.stop(&seats, grace).await?;
            }
            seats
                .iter()
                .for_each(|seat| context.say(format!("stopped {seat} on {}", target.server.name)));
            Ok(())
        };
        match each(&targets, retire).await {
            // Visitors have the new release, whatever becomes of the old one.
            Err(error) if context.is_last_wave() && !wave.split.is_empty() => {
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
            let crew = target.crew(old).await?;
            crew.revive(&wave.retire).await?;
            crew.await_healthy(&wave.retire, &*context.out).await
        })
        .await
        .map(drop)
    }

    fn nature(&self, step: &Step) -> Nature {
        if step.wave.is_none_or(|place| place.is_last) {
            Nature::PointOfNoReturn
        } else {
            Nature::Uninterruptible
        }
    }
}
