//! Strategies: pure functions from what is live and what is wanted to the waves of a rollout.

#[cfg(test)]
mod tests;
pub mod verdict;

use serde::{Deserialize, Serialize};

use crate::model::{Seat, Service, StrategyName};

/// Traffic is dealt out in this many parts.
pub const BUCKETS: u16 = 256;

/// How many buckets each web instance gets, from the first bucket on. Empty for no traffic at all.
pub type Split = Vec<(Seat, u16)>;

/// One step of a rollout, the same on every server. The stages carry it out and decide nothing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Wave {
    /// To start, and to see healthy, before the traffic moves.
    pub start: Vec<Seat>,
    pub split: Split,
    /// The split sticks to visitors, and is judged for a while before the rollout goes on.
    pub hold: bool,
    /// To drain and stop once the traffic has moved.
    pub retire: Vec<Seat>,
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
    strategy: StrategyName,
    live: &[Seat],
    wanted: &[Seat],
    service: &Service,
) -> Vec<Wave> {
    let at_once =
        Wave { start: wanted.into(), split: evenly(wanted), hold: false, retire: live.into() };
    if live.is_empty() || wanted.is_empty() {
        return vec![at_once];
    }
    match strategy {
        StrategyName::BlueGreen => vec![at_once],
        StrategyName::Recreate => vec![
            Wave { retire: live.into(), ..Wave::default() },
            Wave { retire: Vec::new(), ..at_once },
        ],
        StrategyName::Rolling => rolling(live, wanted, service.batch.max(1).into()),
        StrategyName::Canary => canary(wanted, at_once, &service.canary.steps),
    }
}

/// Each batch is healthy before as many old instances leave. Workers change over with the last.
fn rolling(live: &[Seat], wanted: &[Seat], batch: usize) -> Vec<Wave> {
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
fn canary(wanted: &[Seat], last: Wave, steps: &[u8]) -> Vec<Wave> {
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
