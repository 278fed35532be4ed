//! The strategies that come with Cutover: blue-green, rolling, canary and recreate.

use std::sync::Arc;

use super::{BUCKETS, Change, Strategy, Wave, share, web_instances};
use crate::model::Seat;

pub const BLUE_GREEN: &str = "blue-green";
pub const CANARY: &str = "canary";
pub const ROLLING: &str = "rolling";

/// The built-in strategies, with the names that `service.strategy` selects them by.
pub fn built_in() -> [(&'static str, Arc<dyn Strategy>); 4] {
    [
        (BLUE_GREEN, Arc::new(blue_green)),
        (ROLLING, Arc::new(rolling)),
        (CANARY, Arc::new(canary)),
        ("recreate", Arc::new(recreate)),
    ]
}

/// Starts all new instances, moves all traffic at once, and then stops the old instances.
pub(super) fn blue_green(change: &Change) -> Vec<Wave> {
    vec![Wave::new(change.wanted, change.wanted, change.live)]
}

/// Stops all old instances before it starts any new one.
fn recreate(change: &Change) -> Vec<Wave> {
    vec![Wave::new(&[], &[], change.live), Wave::new(change.wanted, change.wanted, &[])]
}

/// Replaces the web instances in batches. Old instances are stopped only once the batch that
/// replaces them is healthy. The workers are replaced together with the last batch.
fn rolling(change: &Change) -> Vec<Wave> {
    if !both_have_web_instances(change) {
        return blue_green(change);
    }
    let batch = usize::from(change.service.batch.max(1));
    let mut old = web_instances(change.live);
    let new = web_instances(change.wanted);
    let mut waves = Vec::new();
    for (index, start) in new.chunks(batch).enumerate() {
        let started = &new[..index * batch + start.len()];
        let retire = old.split_off(old.len().min(new.len() - started.len()));
        waves.push(Wave::new(start, &[started, &old].concat(), &retire));
    }
    if let Some(last) = waves.last_mut() {
        last.start.extend(workers(change.wanted));
        last.retire.extend(workers(change.live));
    }
    waves
}

/// Gives the new instances a growing share of the traffic, and pauses at each step.
///
/// The new instances always have the first buckets, so a visitor who has reached them stays with
/// them. No request tests a worker, so the new workers start only once the canary has passed.
fn canary(change: &Change) -> Vec<Wave> {
    if !both_have_web_instances(change) {
        return blue_green(change);
    }
    let mut unstarted = web_instances(change.wanted);
    let mut waves = Vec::new();
    for &percent in &change.service.canary.steps {
        let buckets = ((u16::from(percent) * BUCKETS + 50) / 100).clamp(1, BUCKETS - 1);
        let split = [share(change.wanted, buckets), share(change.live, BUCKETS - buckets)].concat();
        let start = std::mem::take(&mut unstarted);
        waves.push(Wave { start, split, hold: true, retire: Vec::new() });
    }
    let start = [unstarted, workers(change.wanted)].concat();
    waves.push(Wave::new(&start, change.wanted, change.live));
    waves
}

/// Whether there is traffic to move in steps. There is none if either release has only workers.
fn both_have_web_instances(change: &Change) -> bool {
    change.live.iter().any(Seat::is_web) && change.wanted.iter().any(Seat::is_web)
}

fn workers(seats: &[Seat]) -> Vec<Seat> {
    seats.iter().filter(|seat| !seat.is_web()).cloned().collect()
}
