//! `start`: starts the release in the idle slot of each server.
//!
//! The slot has no traffic, so a repeat replaces what is in it, and undoing empties it.

use anyhow::Result;
use async_trait::async_trait;
use futures_util::future::join_all;

use super::context::Target;
use super::facts::Rollout;
use super::{Context, Nature, Outcome, Stage};

pub struct Start;

#[async_trait]
impl Stage for Start {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let rollout: Rollout = context.need().await?;
        let start = async |target: &Target<'_>| {
            target
                .runtime
                .start(&context.launch(&rollout.release, target.new_instance()).await?)
                .await
        };
        // Every start is seen to its end, so that none can land after the undo.
        let targets = context.targets(&rollout).await?;
        join_all(targets.iter().map(start)).await.into_iter().collect::<Result<()>>()?;
        Ok(Outcome::Done)
    }

    async fn undo(&self, context: &Context) -> Result<()> {
        let targets = context.targets(&context.need().await?).await?;
        let removals = targets.iter().map(|target| target.runtime.remove(target.new_instance()));
        join_all(removals).await.into_iter().collect::<Result<()>>()?;
        context.say("removed the new instance");
        Ok(())
    }

    fn nature(&self) -> Nature {
        Nature::Uninterruptible
    }
}
