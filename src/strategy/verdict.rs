//! Evaluates a new version's requests against the canary limits and against the old version.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::Canary;

/// The ratio between neighbouring steps of the latency histogram. A histogram keeps memory from
/// growing with traffic.
const LATENCY_STEP: f64 = 1.05;
/// A slowdown by less than this is noise, whatever its ratio.
const MIN_SLOWDOWN_MS: u64 = 100;

/// Accumulates the errors and latencies of requests.
#[derive(Default)]
pub struct RequestCounter {
    errors: u64,
    /// The number of requests at each step of the histogram.
    latencies: BTreeMap<i32, u64>,
}

impl RequestCounter {
    /// Records `times` requests that had this status and latency.
    pub fn record(&mut self, status: u16, latency: Duration, times: u64) {
        self.errors += times * u64::from(status >= 500);
        let step = (latency.as_secs_f64() * 1000.0).max(1.0).log(LATENCY_STEP).round() as i32;
        *self.latencies.entry(step).or_default() += times;
    }

    /// Summarises the requests that have been recorded.
    pub fn stats(&self) -> RequestStats {
        let requests: u64 = self.latencies.values().sum();
        let mut seen = 0;
        let p95 = self.latencies.iter().find(|(_, count)| {
            seen += **count;
            seen * 100 >= requests * 95
        });
        RequestStats {
            requests,
            errors: self.errors,
            p95_ms: p95.map_or(0, |(step, _)| LATENCY_STEP.powi(*step).round() as u64),
        }
    }
}

/// A summary of the requests that one version of an app has served.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Figures")]
pub struct RequestStats {
    pub requests: u64,
    /// The number of responses with a 5xx status.
    pub errors: u64,
    /// The 95th percentile of latency, in milliseconds.
    pub p95_ms: u64,
}

impl RequestStats {
    fn error_rate(&self) -> f64 {
        self.errors as f64 / self.requests.max(1) as f64
    }
}

impl fmt::Display for RequestStats {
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

/// Whether a new version's requests are within the limits.
#[derive(Debug, PartialEq)]
pub enum Verdict {
    Good,
    /// The new version exceeded the limit that the text describes.
    Bad(String),
    /// The new version has had too few requests to tell.
    Inconclusive,
}

/// Compares the new version with the limits. Exceeding a limit does not count against the new
/// version if the old version exceeds it just as far.
pub fn evaluate(new: RequestStats, old: RequestStats, limits: &Canary) -> Verdict {
    let min_requests = u64::from(limits.min_requests);
    let old = Some(old).filter(|old| old.requests >= min_requests.max(1));
    let is_slower = |old: RequestStats| new.p95_ms as f64 > old.p95_ms as f64 * LATENCY_STEP;
    let is_far_slower = |old: RequestStats| {
        new.p95_ms as f64 > old.p95_ms as f64 * limits.max_slowdown
            && new.p95_ms > old.p95_ms + MIN_SLOWDOWN_MS
    };
    let exceeded_latency =
        limits.max_latency.filter(|limit| u128::from(new.p95_ms) > limit.0.as_millis());
    if new.requests < min_requests {
        Verdict::Inconclusive
    } else if new.error_rate() > limits.max_error_rate
        && old.is_none_or(|old| new.error_rate() > old.error_rate())
    {
        Verdict::Bad(format!("more than {:.1}% 5xx", limits.max_error_rate * 100.0))
    } else if let Some(limit) = exceeded_latency
        && old.is_none_or(is_slower)
    {
        Verdict::Bad(format!("p95 above {limit}"))
    } else if old.is_some_and(is_far_slower) {
        Verdict::Bad(format!("more than {} times slower", limits.max_slowdown))
    } else {
        Verdict::Good
    }
}
