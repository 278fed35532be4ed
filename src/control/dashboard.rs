//! What only the dashboard shows: the traffic split, the commits between releases, and the badge.

use super::{Caller, Control, Problem, Result};
use crate::deploy::journal::Rollout;
use crate::deploy::repos;
use crate::model::{App, Commit, Release, RunState, Slot, StageRecord};
use crate::stages;
use crate::strategy::BUCKETS;

const MAX_COMMITS: usize = 200;

impl Control {
    /// Returns each slot's share of the traffic in percent, according to the journal.
    pub async fn traffic(&self, caller: Caller, app: &str) -> Result<[(Slot, u16); 2]> {
        let app = self.find_app(caller, app).await?;
        let mut db = self.store.read();
        let mut split = None;
        if let Some(run) = db.deployments_in(app.entity.id, RunState::Running).await?.pop() {
            let stages: Vec<StageRecord> = db.owned(run.entity.id).await?;
            let switches = stages.iter().filter(|stage| has_switched(stage)).count();
            let rollout = db.journal_entry::<Rollout>(run.entity.id).await?;
            split = rollout.map(|rollout| rollout.split_before(switches));
        }
        let percent = |slot| match &split {
            Some(split) => {
                let in_slot = split.iter().filter(|(seat, _)| seat.slot == slot);
                let buckets: u16 = in_slot.map(|(_, buckets)| buckets).sum();
                (buckets * 100 + BUCKETS / 2) / BUCKETS
            }
            None if app.live_slot() == Some(slot) => 100,
            None => 0,
        };
        Ok([Slot::Blue, Slot::Green].map(|slot| (slot, percent(slot))))
    }

    /// Returns the commits that the later release has and the earlier one lacks, newest first. The
    /// list is empty if the repository's mirror does not show them.
    pub async fn commits_between(
        &self,
        caller: Caller,
        app: &str,
        one: &Release,
        other: &Release,
    ) -> Result<Vec<Commit>> {
        let app = self.find_app(caller, app).await?;
        let (earlier, later) =
            if one.version < other.version { (one, other) } else { (other, one) };
        let Some((earlier, later)) = earlier.commit_sha.as_ref().zip(later.commit_sha.as_ref())
        else {
            return Ok(Vec::new());
        };
        let history =
            async { repos::open(&self.services, &app).await?.history(later, MAX_COMMITS).await };
        let mut commits = history.await.unwrap_or_default();
        commits.truncate(commits.iter().position(|commit| commit.sha == *earlier).unwrap_or(0));
        Ok(commits)
    }

    /// Returns the state of the app's last deployment. Only the app's tenant can see it, unless the
    /// app has made its badge public.
    pub async fn badge(&self, caller: Option<Caller>, app: &str) -> Result<Option<RunState>> {
        let mut db = self.store.read();
        let app = db.named::<App>(app).await?.filter(|app| {
            app.public_badge || caller.is_some_and(|caller| caller.tenant == app.tenant_id)
        });
        let app = app.ok_or(Problem::NotFound("there is no such public badge".into()))?;
        Ok(db.last_deployment(app.entity.id).await?.map(|run| run.state))
    }
}

/// Whether `stage` is a switch that has started and has not been undone. In waves after the first,
/// a stage's name ends in `#` and the wave's number.
fn has_switched(stage: &StageRecord) -> bool {
    stage.name.split('#').next() == Some(stages::SWITCH.name)
        && stage.started_at.is_some()
        && !stage.undone
}
