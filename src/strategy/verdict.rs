//! Judging a new version by its requests, against the limits and against the old version.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::Canary;

/// Latencies are counted in steps of this ratio, so that memory does not grow with traffic.
const STEP: f64 = 1.05;
/// A slowdown by less than this is noise, whatever its ratio.
const NOTICEABLE_MS: u64 = 100;

#[derive(Default)]
pub struct Tally {
    errors: u64,
    latencies: BTreeMap<i32, u64>,
}

impl Tally {
    pub fn count(&mut self, status: u16, took: Duration, times: u64) {
        self.errors += times * u64::from(status >= 500);
        *self
            .latencies
            .entry((took.as_secs_f64() * 1000.0).max(1.0).log(STEP).round() as i32)
            .or_default() += times;
    }

    pub fn figures(&self) -> Figures {
        let requests: u64 = self.latencies.values().sum();
        let mut seen = 0;
        let p95 = self.latencies.iter().find(|(_, count)| {
            seen += **count;
            seen * 100 >= requests * 95
        });
        Figures {
            requests,
            errors: self.errors,
            p95_ms: p95.map_or(0, |(step, _)| STEP.powi(*step).round() as u64),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Figures {
    pub requests: u64,
    /// Answers with a 5xx status.
    pub errors: u64,
    pub p95_ms: u64,
}

impl Figures {
    fn error_rate(&self) -> f64 {
        self.errors as f64 / self.requests.max(1) as f64
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} requests, {:.1}% 5xx, p95 {} ms",
            self.requests,
            self.error_rate() * 100.0,
            self.p95_ms
        )
    }
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Good,
    /// With the limit that was passed.
    Bad(String),
    Inconclusive,
}

/// A limit that the old version passes just as far is no fault of the new one.
pub fn judge(new: Figures, old: Figures, limits: &Canary) -> Verdict {
    let least = u64::from(limits.min_requests);
    let old = Some(old).filter(|old| old.requests >= least.max(1));
    let is_slower = |old: Figures| new.p95_ms as f64 > old.p95_ms as f64 * STEP;
    let is_far_slower = |old: Figures| {
        new.p95_ms as f64 > old.p95_ms as f64 * limits.max_slowdown
            && new.p95_ms > old.p95_ms + NOTICEABLE_MS
    };
    let latency_limit =
        limits.max_latency.filter(|limit| u128::from(new.p95_ms) > limit.0.as_millis());
    if new.requests < least {
        Verdict::Inconclusive
    } else if new.error_rate() > limits.max_error_rate
        && old.is_none_or(|old| new.error_rate() > old.error_rate())
    {
        Verdict::Bad(format!("more than {:.1}% 5xx", limits.max_error_rate * 100.0))
    } else if let Some(limit) = latency_limit.filter(|_| old.is_none_or(is_slower)) {
        Verdict::Bad(format!("p95 above {limit}"))
    } else if old.is_some_and(is_far_slower) {
        Verdict::Bad(format!("more than {} times slower", limits.max_slowdown))
    } else {
        Verdict::Good
    }
}
