//! The options of `serve` that say how much the `gc` worker keeps.

use std::time::SystemTime;

use crate::model::{Period, Timestamp};

#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "What is kept")]
pub struct Retention {
    /// How many releases of each app to keep, with their artifacts. The live release and its
    /// rollback target are always kept
    #[arg(long, env = "CUTOVER_KEEP_RELEASES", value_name = "N")]
    #[arg(default_value_t = Self::default().keep_releases)]
    pub(super) keep_releases: u32,
    /// How many runs of each app to keep, with their logs, and how many webhook deliveries
    #[arg(long, env = "CUTOVER_KEEP_RUNS", value_name = "N")]
    #[arg(default_value_t = Self::default().keep_runs)]
    pub(super) keep_runs: u32,
    /// How long to keep events and audit entries
    #[arg(long, env = "CUTOVER_KEEP_HISTORY", value_name = "DURATION")]
    #[arg(default_value_t = Self::default().keep_history)]
    pub(super) keep_history: Period,
    /// How long to keep samples of CPU, memory, requests and disk space
    #[arg(long, env = "CUTOVER_KEEP_READINGS", value_name = "DURATION")]
    #[arg(default_value_t = Self::default().keep_readings)]
    pub(super) keep_readings: Period,
    /// How long to keep build cache after its last use
    #[arg(long, env = "CUTOVER_KEEP_CACHE", value_name = "DURATION")]
    #[arg(default_value_t = Self::default().keep_cache)]
    pub(super) keep_cache: Period,
}

impl Default for Retention {
    fn default() -> Self {
        Self {
            keep_releases: 10,
            keep_runs: 500,
            keep_history: days(30),
            keep_readings: days(1),
            keep_cache: days(7),
        }
    }
}

pub(super) const fn days(count: u64) -> Period {
    Period::seconds(count * 24 * 3600)
}

/// Returns the time that lies `period` in the past.
pub(super) fn ago(period: Period) -> Timestamp {
    SystemTime::now().checked_sub(period.0).map_or(Timestamp(0), Timestamp::from)
}
