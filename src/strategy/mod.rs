//! Strategies: pure functions that plan the waves of a rollout from the old and new instances.

mod built_in;
#[cfg(test)]
mod tests;
pub mod verdict;

use std::collections::HashSet;

pub use built_in::{BLUE_GREEN, CANARY, ROLLING, built_in};
use serde::{Deserialize, Serialize};

use crate::model::{Seat, Service};

/// Traffic is divided into this many equal parts, called buckets.
pub const BUCKETS: u16 = 256;

/// How many buckets each web instance gets, in order from the first bucket. An empty split means
/// that no instance gets traffic.
pub type Split = Vec<(Seat, u16)>;

/// One step of a rollout: start some instances, move the traffic, then stop some instances.
///
/// A [`Strategy`] plans the waves, and Cutover carries out the same waves on every server.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Wave {
    /// The new instances to start. They must pass their health check before the traffic moves.
    pub start: Vec<Seat>,
    /// How many 256ths of the traffic each web instance gets. The shares must add up to 256, unless
    /// the list is empty, in which case visitors get a 503.
    pub split: Split,
    /// Whether the rollout pauses at this wave, as a canary does. During the pause each visitor
    /// stays with one version, and Cutover compares the new version's errors and latency with the
    /// old one's. A wave that pauses must give some traffic to a new instance.
    pub hold: bool,
    /// The old instances to drain and stop once the traffic has moved.
    pub retire: Vec<Seat>,
}

impl Wave {
    /// Creates a wave that starts the instances in `start`, shares the traffic evenly among the web
    /// instances in `serving`, and then stops those in `retire`. The wave does not pause.
    pub fn new(start: &[Seat], serving: &[Seat], retire: &[Seat]) -> Self {
        Self { start: start.into(), split: evenly(serving), hold: false, retire: retire.into() }
    }
}

/// The input of a [`Strategy`]: the instances that are running, and those that replace them.
///
/// Neither list is empty, because a first deploy and a stop need no strategy.
pub struct Change<'a> {
    /// The web and worker instances of the release that is live. The plan must stop all of them.
    pub live: &'a [Seat],
    /// The web and worker instances of the new release. The plan must start all of them.
    pub wanted: &'a [Seat],
    service: &'a Service,
}

/// Decides how traffic moves from one release's instances to another's.
///
/// A function or closure from `&Change` to `Vec<Wave>` is also a strategy.
pub trait Strategy: Send + Sync {
    /// Plans the waves of a rollout.
    ///
    /// The waves must start each instance in [`Change::wanted`] once, retire each instance in
    /// [`Change::live`] once, and give traffic only to web instances that are running. The last
    /// wave must share the traffic evenly among the new web instances, and must not pause. If a
    /// plan breaks these rules, the run fails before anything changes.
    fn plan(&self, change: &Change) -> Vec<Wave>;
}

impl<F: Fn(&Change) -> Vec<Wave> + Send + Sync> Strategy for F {
    fn plan(&self, change: &Change) -> Vec<Wave> {
        self(change)
    }
}

/// Asks `strategy` for the waves that replace `old` with `new`, and validates them. The error says
/// which rule the plan breaks.
pub fn plan(
    strategy: &dyn Strategy,
    old: &[Seat],
    new: &[Seat],
    service: &Service,
) -> Result<Vec<Wave>, &'static str> {
    let change = Change { live: old, wanted: new, service };
    let mut waves = if old.is_empty() || new.is_empty() {
        built_in::blue_green(&change)
    } else {
        strategy.plan(&change)
    };
    // A route cannot express a share of zero.
    for wave in &mut waves {
        wave.split.retain(|(_, buckets)| *buckets > 0);
    }
    validate(&waves, old, new)?;
    Ok(waves)
}

/// Simulates the waves, and checks the rules that [`Strategy::plan`] states.
fn validate(waves: &[Wave], old: &[Seat], new: &[Seat]) -> Result<(), &'static str> {
    let mut running: HashSet<_> = old.iter().collect();
    for Wave { start, split, hold, retire } in waves {
        if !start.iter().all(|seat| new.contains(seat) && running.insert(seat))
            || !retire.iter().all(|seat| old.contains(seat) && running.remove(seat))
        {
            return Err("it starts an instance that is not new, or stops one that is not live");
        }
        if !split.iter().all(|(seat, _)| seat.is_web() && running.contains(seat)) {
            return Err("it gives traffic to an instance that is not up");
        }
        let total: u32 = split.iter().map(|(_, buckets)| u32::from(*buckets)).sum();
        if !split.is_empty() && total != u32::from(BUCKETS) {
            return Err("its shares of the traffic do not add up to 256");
        }
        if *hold && !split.iter().any(|(seat, _)| new.contains(seat)) {
            return Err("it pauses at a wave in which no new instance gets traffic, so there is \
                        nothing to measure");
        }
    }
    let ends_evenly = waves.last().is_some_and(|last| last.split == evenly(new) && !last.hold);
    if running != new.iter().collect() || !ends_evenly {
        return Err("it does not end with only the new instances serving, in equal shares");
    }
    Ok(())
}

/// Shares all traffic evenly among the web instances in `seats`.
pub fn evenly(seats: &[Seat]) -> Split {
    share(seats, BUCKETS)
}

/// Shares `buckets` among the web instances in `seats`. The first ones get the remainder, and an
/// instance that would get nothing is left out.
fn share(seats: &[Seat], buckets: u16) -> Split {
    let seats = web_instances(seats);
    let count = seats.len() as u32;
    let total = u32::from(buckets);
    let with_share = |(seat, index): (Seat, u32)| {
        (seat, (total / count + u32::from(index < total % count)) as u16)
    };
    seats.into_iter().zip(0..).map(with_share).filter(|(_, buckets)| *buckets > 0).collect()
}

fn web_instances(seats: &[Seat]) -> Vec<Seat> {
    seats.iter().filter(|seat| seat.is_web()).cloned().collect()
}
