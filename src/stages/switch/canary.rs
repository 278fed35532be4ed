//! A canary's hold: watches the new instances' requests, and says whether the rollout goes on.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::select_all;

use crate::deploy::Fault;
use crate::deploy::TrafficStats;
use crate::deploy::journal::{CanaryReport, Promoted, Rollout};
use crate::deploy::{AppServer, each};
use crate::model::{FinalResult, Seat};
use crate::stages::{Context, Outcome};
use crate::strategy::verdict::{Verdict, evaluate};
use crate::strategy::{BUCKETS, Wave};

const POLL: Duration = Duration::from_millis(500);

pub async fn hold(
    context: &Context,
    rollout: &Rollout,
    wave: &Wave,
    targets: &[AppServer<'_>],
) -> Result<Outcome> {
    let (seats, buckets): (Vec<Seat>, Vec<u16>) =
        wave.split.iter().filter(|(seat, _)| seat.slot == rollout.slot).cloned().unzip();
    // A rollout that an earlier version has journalled was not checked for this.
    ensure!(!seats.is_empty(), "the strategy holds a wave in which no new instance gets traffic");
    ensure!(!targets.is_empty(), "the app has no server");
    let percent = (buckets.iter().sum::<u16>() * 100 + BUCKETS / 2) / BUCKETS;
    context.say(format!(
        "{percent}% of visitors get v{}, for {}",
        rollout.release.version, rollout.release.service.canary.hold
    ));
    let crews = each(targets, |target| target.replica_set(&rollout.release)).await?;
    let exits = crews.iter().flat_map(|replica_set| {
        seats.iter().map(|seat| Box::pin(replica_set.wait_for_exit(seat, POLL)))
    });
    let outcome = tokio::select! {
        (how, ..) = select_all(exits) => Err(Fault(format!("the canary is withdrawn: it {}", how?)).into()),
        outcome = observe(context, rollout, percent, targets) => outcome,
        () = context.cancelled.cancelled() => Ok(Outcome::Interrupted),
    };
    context.store().update(context.run.entity.id, |run| run.reason = None).await?;
    outcome
}

async fn observe(
    context: &Context,
    rollout: &Rollout,
    percent: u16,
    targets: &[AppServer<'_>],
) -> Result<Outcome> {
    let (limits, run) = (&rollout.release.service.canary, context.run.entity.id);
    let (mut observer, began, mut told) =
        (TrafficStats::start(targets, rollout.slot).await?, Instant::now(), false);
    let mut report = None;
    loop {
        let (new, old) = observer.figures().await?;
        if report.replace((new, old)) != Some((new, old)) {
            context.remember(&CanaryReport { percent, new, old }).await?;
        }
        let figures = format!("new: {new}; old: {old}");
        let overtime = began.elapsed().checked_sub(limits.hold.0);
        let too_few = format!(
            "the canary is inconclusive, with {} of the {} requests that it needs",
            new.requests, limits.min_requests
        );
        match (evaluate(new, old, limits), overtime) {
            _ if context.recall::<Promoted>().await?.is_some() => context.say("promoted by hand"),
            (Verdict::Bad(why), _) => {
                return Err(Fault(format!("the canary is withdrawn for {why} ({figures})")).into());
            }
            (Verdict::Good, Some(_)) => context.say(format!("the canary passed ({figures})")),
            (Verdict::Inconclusive, Some(overtime)) if overtime >= limits.timeout.0 => {
                return Ok(Outcome::End(FinalResult::cancelled(format!(
                    "{too_few}, and was not promoted within {}",
                    limits.timeout
                ))));
            }
            (_, overtime) => {
                if overtime.is_some() && !std::mem::replace(&mut told, true) {
                    let waiting = format!("{too_few}: run `cutover promote {run}`, or cancel it");
                    context.say(&waiting);
                    context.store().update(run, |run| run.reason = Some(waiting)).await?;
                }
                tokio::time::sleep(POLL.min(limits.hold.0 / 2).max(Duration::from_millis(10)))
                    .await;
                continue;
            }
        }
        return Ok(Outcome::Done);
    }
}
