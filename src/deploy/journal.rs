//! The journal entries that stages write for one another, and for themselves after a restart.
//!
//! Each entry's `NAME` and serde form are stored data, and must not change.

use serde::{Deserialize, Serialize};

use crate::model::{
    Artifact, CommitSha, Id, KeepWarm, Live, Period, Release, Run, RunKind, Seat, Server, Slot,
    Standby, Timestamp, Watch,
};
use crate::pipeline::Pipeline;
use crate::runtime::builder::Trace;
use crate::store::JournalEntry;
use crate::strategy::verdict::RequestStats;
use crate::strategy::{self, Split, Wave};

impl JournalEntry for Pipeline {
    const NAME: &'static str = "plan";
}

impl JournalEntry for Trace {
    const NAME: &'static str = "build_trace";
}

impl JournalEntry for Artifact {
    const NAME: &'static str = "artifact";
}

/// The tip of the app's branch when the run fetched it, if that was not the run's own commit. When
/// the run ends, the engine queues this commit again if its run was superseded.
#[derive(Serialize, Deserialize)]
pub struct BranchTip(pub CommitSha);

impl JournalEntry for BranchTip {
    const NAME: &'static str = "branch_tip";
}

/// The version that was live when the run's commit was checked for being outdated.
#[derive(Serialize, Deserialize)]
pub struct LiveVersionAtClone(pub Option<u32>);

impl JournalEntry for LiveVersionAtClone {
    const NAME: &'static str = "judged_against";
}

/// The request statistics of a canary's latest step.
#[derive(Serialize, Deserialize, schemars::JsonSchema)]
pub struct CanaryReport {
    pub percent: u16,
    pub new: RequestStats,
    pub old: RequestStats,
}

impl JournalEntry for CanaryReport {
    const NAME: &'static str = "canary";
}

/// Records that someone promoted the canary, so that its remaining steps do not wait.
#[derive(Serialize, Deserialize)]
pub struct Promoted;

impl JournalEntry for Promoted {
    const NAME: &'static str = "promoted";
}

/// Records that Cutover queued the run itself, as an automatic rollback or a repair.
#[derive(Serialize, Deserialize)]
pub struct AutomaticRun {
    /// The `since` of the rollout that was live then. If another is live now, the run is skipped.
    pub replaces: Timestamp,
    /// The `since` of the rollout whose secrets the run's instances get. `None` means the app's
    /// current secrets.
    pub secrets_of: Option<Timestamp>,
}

impl JournalEntry for AutomaticRun {
    const NAME: &'static str = "automatic";
}

/// The plan for putting a release live, which `configure` writes and the later stages follow.
#[derive(Serialize, Deserialize)]
pub struct Rollout {
    pub kind: RunKind,
    /// A deploy's release is not in the table of releases until the last switch.
    pub release: Release,
    /// The slot that the release goes to.
    pub slot: Slot,
    pub waves: Vec<Wave>,
    /// Whether the release's web instances are running already, as a standby.
    pub is_warm: bool,
    /// Identifies the copy of the secrets that the new instances get. It is no later than the time
    /// when that copy was made.
    pub since: Timestamp,
    /// The app's live state before the rollout.
    pub before: Option<Live>,
    /// The release that is live before the rollout.
    pub old: Option<Release>,
    /// The servers whose Caddy cannot read route files.
    pub reloading: Vec<Id<Server>>,
}

impl JournalEntry for Rollout {
    const NAME: &'static str = "rollout";
}

impl Rollout {
    /// The instances that run when the rollout is complete.
    pub fn new_seats(&self) -> Vec<Seat> {
        if self.kind == RunKind::Stop { Vec::new() } else { self.release.service.seats(self.slot) }
    }

    /// The instances that run before the rollout.
    pub fn old_seats(&self) -> Vec<Seat> {
        let live = self.old.as_ref().zip(self.before.and_then(|before| before.slot));
        live.map(|(old, slot)| old.service.seats(slot)).unwrap_or_default()
    }

    /// The old release, if `wave` stops any of its instances.
    pub fn retiring_release(&self, wave: &Wave) -> Option<&Release> {
        if wave.retire.is_empty() { None } else { self.old.as_ref() }
    }

    /// Where traffic goes until the switch of this wave.
    pub fn split_before(&self, wave: usize) -> Split {
        let earlier = wave.checked_sub(1).and_then(|earlier| self.waves.get(earlier));
        earlier.map_or_else(|| strategy::evenly(&self.old_seats()), |earlier| earlier.split.clone())
    }

    /// The latest web instance to have started by this wave.
    pub fn started_web(&self, wave: usize) -> Option<&Seat> {
        self.waves.iter().take(wave + 1).flat_map(|wave| &wave.start).rfind(|seat| seat.is_web())
    }

    /// Whether an instance that the pipeline's own stages can test has started by this wave.
    pub fn has_started(&self, wave: usize) -> bool {
        let mut started = self.waves.iter().take(wave + 1).flat_map(|wave| &wave.start);
        started.any(|seat| seat.is_web() || !self.release.service.web)
    }

    /// Identifies the copy of the secrets that the old release's instances have.
    pub fn old_since(&self) -> Timestamp {
        self.before.map_or(self.since, |before| before.since)
    }

    /// The watch period after the switch. Only a new release has one, since rolling back from a
    /// rollback could loop.
    fn watch(&self) -> Option<Period> {
        let is_new = self.kind != RunKind::Rollback
            && self.before.is_some_and(|before| before.version != self.release.version);
        let period = self.release.service.watch?;
        (is_new && !period.0.is_zero() && !self.old_seats().is_empty()).then_some(period)
    }

    /// Whether Caddy must keep a request log, for a canary or a watch period.
    pub fn needs_request_log(&self) -> bool {
        self.watch().is_some() || self.waves.iter().any(|wave| wave.hold)
    }

    /// The app's live state if `run` makes its last switch now.
    pub fn live_after_switch(&self, run: Id<Run>) -> Live {
        let now = Timestamp::now();
        let version = self.release.version;
        let replaced = self.before.filter(|before| before.version != version);
        let watch = self.watch().zip(replaced).map(|(period, old)| Watch {
            rollback_version: old.version,
            rollback_since: Some(old.since),
            until: now + period.0,
        });
        let warm_until = match self.release.service.keep_warm {
            Some(KeepWarm::UntilNextDeploy) => Some(None),
            Some(KeepWarm::For(period)) if !period.0.is_zero() => {
                Some(Some(now + period.0).max(watch.map(|watch| watch.until)))
            }
            _ => watch.map(|watch| Some(watch.until)),
        };
        // Rolling and recreate have stopped some of the old instances by now.
        let old_seats = self.old_seats();
        let are_all_running = old_seats.iter().any(Seat::is_web)
            && self.waves.last().is_some_and(|last| last.retire == old_seats);
        let standby = match (replaced, warm_until) {
            (Some(old), Some(until)) if are_all_running => {
                Some(Standby { version: old.version, since: old.since, until })
            }
            _ => None,
        };
        // A restart or a stop keeps the run that put the release live.
        let run_id = match self.before {
            Some(before) if before.version == version => before.run_id,
            _ => run,
        };
        Live {
            version,
            run_id,
            slot: (self.kind != RunKind::Stop).then_some(self.slot),
            since: self.since,
            standby,
            watch,
        }
    }
}
