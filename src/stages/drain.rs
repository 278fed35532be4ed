//! `drain`: lets the old instance's requests end, then sends it SIGTERM, and kills it if it stays.
//!
//! A repeat finds less to do. It cannot be undone, so from here on the new release stays live.

use std::time::{Duration, Instant};

use anyhow::Result;
use async_trait::async_trait;
use futures_util::future::join_all;

use super::context::Target;
use super::facts::Rollout;
use super::{Context, Nature, Outcome, Stage};
use crate::model::Period;
use crate::runtime::Instance;

const POLL: Duration = Duration::from_millis(25);
/// Caddy counts a request a moment after it has read the route file for it, so one zero proves nothing.
const QUIET: Duration = Duration::from_millis(150);

pub struct Drain;

#[async_trait]
impl Stage for Drain {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let rollout: Rollout = context.need().await?;
        let targets = context.targets(&rollout).await?;
        let retiring: Vec<_> =
            targets.iter().filter_map(|target| Some((target, target.old_instance()?))).collect();
        if retiring.is_empty() {
            return Ok(Outcome::Skipped("nothing was live before".into()));
        }
        let grace = rollout.release.service.drain;
        join_all(retiring.into_iter().map(|(target, old)| retire(context, target, old, grace)))
            .await;
        Ok(Outcome::Done)
    }

    fn nature(&self) -> Nature {
        Nature::PointOfNoReturn
    }
}

/// Trouble here does not fail the run: visitors have the new release, whatever becomes of the old.
async fn retire(context: &Context, target: &Target<'_>, old: Instance<'_>, grace: Period) {
    await_quiet(context, target, old, grace).await;
    let stopped = async {
        target.runtime.stop(old, grace.0).await?;
        target.runtime.remove(old).await
    };
    let place = format!("{} on {}", old.slot, target.server.name);
    match stopped.await {
        Ok(()) => context.say(format!("stopped {place}")),
        Err(error) => context.say(format!(
            "warning: cannot stop {place}, which the next deploy replaces: {error:#}"
        )),
    }
}

/// Waits until the instance has no requests. If the router cannot say, it waits the whole time.
pub async fn await_quiet(
    context: &Context,
    target: &Target<'_>,
    instance: Instance<'_>,
    patience: Period,
) {
    let mut last = Ok(0);
    let watch = async {
        let mut busy_at = Instant::now();
        while busy_at.elapsed() < QUIET {
            tokio::time::sleep(POLL).await;
            last = target.router.in_flight(instance.port).await;
            if !matches!(last, Ok(0)) {
                busy_at = Instant::now();
            }
        }
    };
    if tokio::time::timeout(patience.0, watch).await.is_err() {
        match last {
            Ok(0) => {}
            Ok(open) => context.say(format!("{open} request(s) still open after {patience}")),
            Err(error) => context
                .say(format!("waited {patience}, as open requests cannot be counted: {error:#}")),
        }
    }
}
