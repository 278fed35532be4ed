//! `health`: waits until the wave's new instances pass their check, on every server.
//!
//! It only looks, except that after a failure it restarts a live instance that is itself unwell.

use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use futures_util::future::try_join_all;

use super::facts::Rollout;
use super::target::{Target, each};
use super::{Context, Fault, Outcome, Stage, probe};

/// How long a live instance gets to show that it is well.
const LIVE_PATIENCE: Duration = Duration::from_secs(5);

pub struct Health;

#[async_trait]
impl Stage for Health {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let (rollout, wave, targets) = context.wave().await?;
        if wave.start.is_empty() {
            return Ok(Outcome::Skipped("nothing starts in this wave".into()));
        }
        let check = async |target: &Target<'_>| {
            target.crew(&rollout.release).await?.await_healthy(&wave.start, &*context.out).await
        };
        let checked = try_join_all(targets.iter().map(check)).await;
        if checked.as_ref().is_err_and(|error| error.is::<Fault>())
            && let Err(error) = each(&targets, |target| check_live(context, target, &rollout)).await
        {
            context.say(format!("warning: cannot restart the live instance: {error:#}"));
        }
        checked.map(|_| Outcome::Done)
    }
}

async fn check_live(context: &Context, target: &Target<'_>, rollout: &Rollout) -> Result<()> {
    // Swarm restarts a service's tasks only all together.
    let Some(old) = rollout.old.as_ref().filter(|_| target.server.swarm.is_none()) else {
        return Ok(());
    };
    let crew = target.crew(old).await?;
    for (seat, _) in rollout
        .split_before(context.wave_index())
        .into_iter()
        .filter(|(seat, _)| seat.slot != rollout.slot)
    {
        if probe::until_passed(&crew, &seat, LIVE_PATIENCE).await.is_err() {
            context.say(format!(
                "{seat} of v{}, which is live, is not healthy either: restarting it",
                old.version
            ));
            crew.start(&[seat]).await?;
        }
    }
    Ok(())
}
