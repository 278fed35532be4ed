//! What the dashboard shows that is in no one entity.

use super::{Caller, Control, Problem, Result};
use crate::deploy::journal::Rollout;
use crate::deploy::repos;
use crate::model::{App, Commit, Release, RunState, Slot, StageRecord};
use crate::stages;
use crate::strategy::BUCKETS;

const MOST_COMMITS: usize = 200;

impl Control {
    /// Each slot's share of the traffic in percent, by the journal.
    pub async fn traffic(&self, caller: Caller, app: &str) -> Result<[(Slot, u16); 2]> {
        let (app, mut db) = (self.find_app(caller, app).await?, self.store.read());
        let mut split = None;
        if let Some(run) = db.deployments_in(app.entity.id, RunState::Running).await?.pop() {
            let stages: Vec<StageRecord> = db.owned(run.entity.id).await?;
            let has_switched = |stage: &&StageRecord| {
                stage.name.split('#').next() == Some(stages::SWITCH.name)
                    && stage.started_at.is_some()
                    && !stage.undone
            };
            split = db
                .journal_entry::<Rollout>(run.entity.id)
                .await?
                .map(|rollout| rollout.split_before(stages.iter().filter(has_switched).count()));
        }
        let share = |slot| match &split {
            Some(split) => {
                (split
                    .iter()
                    .filter(|(seat, _)| seat.slot == slot)
                    .map(|(_, buckets)| buckets)
                    .sum::<u16>()
                    * 100
                    + BUCKETS / 2)
                    / BUCKETS
            }
            None => 100 * u16::from(app.live_slot() == Some(slot)),
        };
        Ok([Slot::Blue, Slot::Green].map(|slot| (slot, share(slot))))
    }

    /// Those that the later release has and the earlier lacks, newest first, as far as the mirror knows.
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
            async { repos::open(&self.services, &app).await?.history(later, MOST_COMMITS).await };
        let mut commits = history.await.unwrap_or_default();
        commits.truncate(commits.iter().position(|commit| commit.sha == *earlier).unwrap_or(0));
        Ok(commits)
    }

    /// The state of the app's last deployment. Unless the app has made it public, only its tenant is told.
    pub async fn badge(&self, caller: Option<Caller>, app: &str) -> Result<Option<RunState>> {
        let mut db = self.store.read();
        let app = db.named::<App>(app).await?.filter(|app| {
            app.public_badge || caller.is_some_and(|caller| caller.tenant == app.tenant_id)
        });
        let app = app.ok_or(Problem::NotFound("there is no such public badge".into()))?;
        Ok(db.last_deployment(app.entity.id).await?.map(|run| run.state))
    }
}
