//! What stages leave in the journal for one another, and for themselves after a restart.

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

/// Where the app's branch was when the run fetched, if that was not at the run's own commit.
#[derive(Serialize, Deserialize)]
pub struct BranchTip(pub CommitSha);

impl JournalEntry for BranchTip {
    const NAME: &'static str = "branch_tip";
}

/// The version that was live when the run's commit was found to be wanted.
#[derive(Serialize, Deserialize)]
pub struct JudgedAgainst(pub Option<u32>);

impl JournalEntry for JudgedAgainst {
    const NAME: &'static str = "judged_against";
}

/// How a canary is doing in its latest step.
#[derive(Serialize, Deserialize, schemars::JsonSchema)]
pub struct CanaryReport {
    pub percent: u16,
    pub new: RequestStats,
    pub old: RequestStats,
}

impl JournalEntry for CanaryReport {
    const NAME: &'static str = "canary";
}

/// Someone has said that the canary is good, so that none of its steps is held any longer.
#[derive(Serialize, Deserialize)]
pub struct Promoted;

impl JournalEntry for Promoted {
    const NAME: &'static str = "promoted";
}

/// Cutover has queued the run by itself: a watch's rollback, or a repair.
#[derive(Serialize, Deserialize)]
pub struct Automatic {
    /// The `since` of what was live then. Once something else is, the run is not wanted.
    pub replaces: Timestamp,
    /// The rollout whose secrets its instances get. `None` for the secrets as they are now.
    pub secrets_of: Option<Timestamp>,
}

impl JournalEntry for Automatic {
    const NAME: &'static str = "automatic";
}

/// What is to go live, and how.
#[derive(Serialize, Deserialize)]
pub struct Rollout {
    pub kind: RunKind,
    /// A deploy's release is not in the table of releases until the last switch.
    pub release: Release,
    /// The slot that it goes to.
    pub slot: Slot,
    pub waves: Vec<Wave>,
    /// Its web instances are running already.
    pub is_warm: bool,
    /// Names the copy of the secrets that its instances get, and is no later than that was made.
    pub since: Timestamp,
    /// What is live until then.
    pub before: Option<Live>,
    pub old: Option<Release>,
    /// The servers whose Caddy cannot read route files.
    pub reloading: Vec<Id<Server>>,
}

impl JournalEntry for Rollout {
    const NAME: &'static str = "rollout";
}

impl Rollout {
    pub fn new_seats(&self) -> Vec<Seat> {
        if self.kind == RunKind::Stop { Vec::new() } else { self.release.service.seats(self.slot) }
    }

    pub fn old_seats(&self) -> Vec<Seat> {
        let live = self.old.as_ref().zip(self.before.and_then(|before| before.slot));
        live.map(|(old, slot)| old.service.seats(slot)).unwrap_or_default()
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

    /// Whether a stage of the user's has a new instance to look at in this wave.
    pub fn has_started(&self, wave: usize) -> bool {
        let mut started = self.waves.iter().take(wave + 1).flat_map(|wave| &wave.start);
        started.any(|seat| seat.is_web() || !self.release.service.web)
    }

    /// Names the copy of the secrets that the old release's instances have.
    pub fn old_since(&self) -> Timestamp {
        self.before.map_or(self.since, |before| before.since)
    }

    /// Only a new release is watched: going back from a rollback would be going round in circles.
    fn watch(&self) -> Option<Period> {
        let is_new = self.kind != RunKind::Rollback
            && self.before.is_some_and(|before| before.version != self.release.version);
        let period = self.release.service.watch?;
        (is_new && !period.0.is_zero() && !self.old_seats().is_empty()).then_some(period)
    }

    /// Whether Caddy must record requests for it.
    pub fn is_observed(&self) -> bool {
        self.watch().is_some() || self.waves.iter().any(|wave| wave.hold)
    }

    /// What is live if `run` switches now.
    pub fn outcome(&self, run: Id<Run>) -> Live {
        let (now, version) = (Timestamp::now(), self.release.version);
        let displaced = self.before.filter(|before| before.version != version);
        let watch = self.watch().zip(displaced).map(|(period, old)| Watch {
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
        let is_whole = old_seats.iter().any(Seat::is_web)
            && self.waves.last().is_some_and(|last| last.retire == old_seats);
        let standby = displaced.zip(warm_until).filter(|_| is_whole).map(|(old, until)| Standby {
            version: old.version,
            since: old.since,
            until,
        });
        let run_id =
            self.before.filter(|_| displaced.is_none()).map_or(run, |before| before.run_id);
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
