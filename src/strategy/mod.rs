//! Strategies: pure functions from what is live and what is wanted to the waves of a rollout.

#[cfg(test)]
mod tests;
pub mod verdict;

use std::collections::HashSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::model::{Seat, Service};

/// Traffic is dealt out in this many parts.
pub const BUCKETS: u16 = 256;

/// How many buckets each web instance gets, from the first bucket on. Empty for no traffic at all.
pub type Split = Vec<(Seat, u16)>;

/// One step of a rollout, the same on every server. The stages carry it out and decide nothing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Wave {
    /// To start, and to see healthy, before the traffic moves.
    pub start: Vec<Seat>,
    /// How many 256ths of the traffic each web instance gets. With none, visitors get a 503.
    pub split: Split,
    /// The split sticks to visitors, and is judged for a while before the rollout goes on. It must
    /// give a wanted instance some traffic, as that is what is judged.
    pub hold: bool,
    /// To drain and stop once the traffic has moved.
    pub retire: Vec<Seat>,
}

impl Wave {
    /// Starts some instances, shares the traffic evenly among those `serving`, and retires others.
    pub fn new(start: &[Seat], serving: &[Seat], retire: &[Seat]) -> Self {
        Self { start: start.into(), split: evenly(serving), hold: false, retire: retire.into() }
    }
}

/// What a [`Strategy`] is to bring about. Neither list is empty: a first deploy, or a stop, needs no strategy.
pub struct Change<'a> {
    pub live: &'a [Seat],
    pub wanted: &'a [Seat],
    service: &'a Service,
}

/// How traffic moves from one release's instances to another's.
pub trait Strategy: Send + Sync {
    /// The waves must start each wanted instance, retire each live one, give traffic only to those
    /// that are up, and end with it shared evenly. If they do not, the run fails before anything changes.
    fn plan(&self, change: &Change) -> Vec<Wave>;
}

impl<F: Fn(&Change) -> Vec<Wave> + Send + Sync> Strategy for F {
    fn plan(&self, change: &Change) -> Vec<Wave> {
        self(change)
    }
}

pub const BLUE_GREEN: &str = "blue-green";
pub const CANARY: &str = "canary";

pub fn built_in() -> [(&'static str, Arc<dyn Strategy>); 4] {
    [
        (BLUE_GREEN, Arc::new(|change: &Change| vec![at_once(change)])),
        ("rolling", Arc::new(rolling)),
        (CANARY, Arc::new(canary)),
        ("recreate", Arc::new(recreate)),
    ]
}

fn web(seats: &[Seat]) -> Vec<Seat> {
    seats.iter().filter(|seat| seat.is_web()).cloned().collect()
}

fn workers(seats: &[Seat]) -> Vec<Seat> {
    seats.iter().filter(|seat| !seat.is_web()).cloned().collect()
}

fn share(seats: &[Seat], buckets: u16) -> Split {
    let seats = web(seats);
    let (count, total) = (seats.len() as u32, u32::from(buckets));
    let part = |(seat, place): (Seat, u32)| {
        (seat, (total / count + u32::from(place < total % count)) as u16)
    };
    seats.into_iter().zip(0..).map(part).filter(|(_, buckets)| *buckets > 0).collect()
}

/// All traffic, shared evenly among the web instances of `seats`.
pub fn evenly(seats: &[Seat]) -> Split {
    share(seats, BUCKETS)
}

pub fn plan(
    strategy: &dyn Strategy,
    live: &[Seat],
    wanted: &[Seat],
    service: &Service,
) -> Result<Vec<Wave>, &'static str> {
    let change = Change { live, wanted, service };
    let mut waves = if live.is_empty() || wanted.is_empty() {
        vec![at_once(&change)]
    } else {
        strategy.plan(&change)
    };
    // A route has no way to say that an instance gets nothing.
    waves.iter_mut().for_each(|wave| wave.split.retain(|(_, buckets)| *buckets > 0));
    let mut up: HashSet<_> = live.iter().collect();
    for Wave { start, split, hold, retire } in &waves {
        if !start.iter().all(|seat| wanted.contains(seat) && up.insert(seat))
            || !retire.iter().all(|seat| live.contains(seat) && up.remove(seat))
        {
            return Err("it starts or retires an instance that is not its to");
        } else if !split.iter().all(|(seat, _)| seat.is_web() && up.contains(seat)) {
            return Err("it gives traffic to an instance that is not up");
        } else if !split.is_empty()
            && split.iter().map(|(_, buckets)| u32::from(*buckets)).sum::<u32>()
                != u32::from(BUCKETS)
        {
            return Err("its shares of the traffic do not add up to 256");
        } else if *hold && !split.iter().any(|(seat, _)| wanted.contains(seat)) {
            return Err(
                "it holds a wave in which no new instance gets traffic, so there is nothing to judge",
            );
        }
    }
    let arrives = up == wanted.iter().collect()
        && waves.last().is_some_and(|last| last.split == evenly(wanted) && !last.hold);
    if arrives { Ok(waves) } else { Err("it does not end with only the wanted instances serving") }
}

/// Where either release has only workers, there is no traffic to move in steps.
fn moves_traffic(change: &Change) -> bool {
    change.live.iter().any(Seat::is_web) && change.wanted.iter().any(Seat::is_web)
}

fn at_once(change: &Change) -> Wave {
    Wave::new(change.wanted, change.wanted, change.live)
}

fn recreate(change: &Change) -> Vec<Wave> {
    vec![Wave::new(&[], &[], change.live), Wave::new(change.wanted, change.wanted, &[])]
}

/// Each batch is healthy before as many old instances leave. Workers change over with the last.
fn rolling(change @ &Change { live, wanted, service }: &Change) -> Vec<Wave> {
    if !moves_traffic(change) {
        return vec![at_once(change)];
    }
    let batch = usize::from(service.batch.max(1));
    let (mut old, new) = (web(live), web(wanted));
    let mut waves = Vec::new();
    for (index, start) in new.chunks(batch).enumerate() {
        let started = &new[..index * batch + start.len()];
        let retire = old.split_off(old.len().min(new.len() - started.len()));
        waves.push(Wave {
            start: start.into(),
            split: evenly(&[started, &old].concat()),
            hold: false,
            retire,
        });
    }
    if let Some(last) = waves.last_mut() {
        last.start.extend(workers(wanted));
        last.retire.extend(workers(live));
    }
    waves
}

/// The new instances always have the first buckets, so a visitor who has met them stays with them.
/// No request tests a worker, so the new ones start only once the canary has passed.
fn canary(change: &Change) -> Vec<Wave> {
    if !moves_traffic(change) {
        return vec![at_once(change)];
    }
    let (wanted, last, steps) = (change.wanted, at_once(change), &change.service.canary.steps);
    let mut unstarted = web(wanted);
    let step = |&percent: &u8| {
        let buckets = ((u16::from(percent) * BUCKETS + 50) / 100).clamp(1, BUCKETS - 1);
        let split = [share(wanted, buckets), share(&last.retire, BUCKETS - buckets)].concat();
        Wave { start: std::mem::take(&mut unstarted), split, hold: true, retire: Vec::new() }
    };
    let mut waves: Vec<_> = steps.iter().map(step).collect();
    waves.push(Wave { start: [unstarted, workers(wanted)].concat(), ..last });
    waves
}
