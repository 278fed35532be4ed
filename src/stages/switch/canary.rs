//! One step of a canary: compares the new instances' requests with the old ones', and decides
//! whether the rollout continues.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use futures_util::future::try_join_all;

use crate::deploy::journal::{CanaryReport, Promoted};
use crate::deploy::{ExitDetector, Fault, TrafficStats, each};
use crate::model::{FinalResult, Seat};
use crate::stages::{Context, CurrentWave, Outcome};
use crate::strategy::BUCKETS;
use crate::strategy::verdict::{Verdict, evaluate};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// A short `canary.hold` shortens the poll interval, but not below this.
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// Waits until the canary passes or fails, one of its instances exits, or the run is cancelled.
pub async fn run(context: &Context, current: &CurrentWave<'_>) -> Result<Outcome> {
    let CurrentWave { rollout, wave, app_servers } = current;
    let (seats, buckets): (Vec<Seat>, Vec<u16>) =
        wave.split.iter().filter(|(seat, _)| seat.slot == rollout.slot).cloned().unzip();
    // Planning refuses such a wave, but an earlier version of Cutover may have journalled one.
    ensure!(!seats.is_empty(), "the strategy holds a wave in which no new instance gets traffic");
    ensure!(!app_servers.is_empty(), "the app has no server");
    let percent = (buckets.iter().sum::<u16>() * 100 + BUCKETS / 2) / BUCKETS;
    context.say(format!(
        "{percent}% of visitors get v{}, for {}",
        rollout.release.version, rollout.release.service.canary.hold
    ));
    let replica_sets =
        each(app_servers, |app_server| app_server.replica_set(&rollout.release)).await?;
    let detectors = replica_sets
        .iter()
        .flat_map(|replica_set| seats.iter().map(|seat| ExitDetector::new(replica_set, seat)))
        .collect();
    let outcome = tokio::select! {
        outcome = wait_for_verdict(context, current, percent, detectors) => outcome,
        () = context.cancelled.cancelled() => Ok(Outcome::Interrupted),
    };
    context.store().update(context.run.entity.id, |run| run.reason = None).await?;
    outcome
}

/// Reads the request logs until they show the canary to be good or bad, one of its instances
/// exits, or someone promotes it.
async fn wait_for_verdict(
    context: &Context,
    current: &CurrentWave<'_>,
    percent: u16,
    mut detectors: Vec<ExitDetector<'_>>,
) -> Result<Outcome> {
    let limits = &current.rollout.release.service.canary;
    let run = context.run.entity.id;
    let mut traffic = TrafficStats::start(&current.app_servers, current.rollout.slot).await?;
    fail_if_any_exited(&mut detectors).await?;
    let started = Instant::now();
    let mut last_reported = None;
    let mut has_asked_for_promotion = false;
    loop {
        let (new, old) = traffic.totals().await?;
        if last_reported.replace((new, old)) != Some((new, old)) {
            context.write_entry(&CanaryReport { percent, new, old }).await?;
        }
        let overtime = started.elapsed().checked_sub(limits.hold.0);
        fail_if_any_exited(&mut detectors).await?;
        if context.read_entry::<Promoted>().await?.is_some() {
            context.say("promoted by hand");
            return Ok(Outcome::Done);
        }
        let stats = format!("new: {new}; old: {old}");
        let inconclusive = format!(
            "the canary is inconclusive, with {} of the {} requests that it needs",
            new.requests, limits.min_requests
        );
        match (evaluate(new, old, limits), overtime) {
            (Verdict::Bad(reason), _) => {
                bail!(Fault(format!("the canary failed: {reason} ({stats})")));
            }
            (Verdict::Good, Some(_)) => {
                context.say(format!("the canary passed ({stats})"));
                return Ok(Outcome::Done);
            }
            (Verdict::Inconclusive, Some(overtime)) if overtime >= limits.timeout.0 => {
                let reason =
                    format!("{inconclusive}, and was not promoted within {}", limits.timeout);
                return Ok(Outcome::End(FinalResult::cancelled(reason)));
            }
            (Verdict::Inconclusive, Some(_)) if !has_asked_for_promotion => {
                has_asked_for_promotion = true;
                let reason = format!("{inconclusive}: run `cutover promote {run}`, or cancel it");
                context.say(&reason);
                context.store().update(run, |run| run.reason = Some(reason)).await?;
            }
            _ => {}
        }
        tokio::time::sleep((limits.hold.0 / 2).clamp(MIN_POLL_INTERVAL, POLL_INTERVAL)).await;
    }
}

async fn fail_if_any_exited(detectors: &mut [ExitDetector<'_>]) -> Result<()> {
    let exits = try_join_all(detectors.iter_mut().map(ExitDetector::check)).await?;
    match exits.into_iter().flatten().next() {
        Some(reason) => bail!(Fault(format!("the canary failed: it {reason}"))),
        None => Ok(()),
    }
}
