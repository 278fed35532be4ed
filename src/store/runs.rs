//! Queries on an app's runs and deliveries.

use anyhow::Result;

use super::columns::{Column, text};
use super::queue::in_queue;
use super::{Reader, Tx};
use crate::model::{App, CommitSha, Delivery, Id, Queue, Run, RunState};

impl Reader {
    pub async fn last_run(&mut self, app: Id<App>) -> Result<Option<Run>> {
        self.newest(app).await
    }

    /// Returns the newest deploy or rollback that was not cancelled.
    pub async fn last_deployment(&mut self, app: Id<App>) -> Result<Option<Run>> {
        let clause = "app_id = $1 AND kind IN ('deploy', 'rollback') AND state <> 'cancelled'
                      ORDER BY id DESC";
        self.first(clause, &[app.value()]).await
    }

    pub async fn run_counts(&mut self, app: Id<App>) -> Result<Vec<(RunState, u64)>> {
        let sql = "SELECT state, COUNT(*) AS runs FROM runs WHERE app_id = $1 GROUP BY state";
        let read = |row| Ok((Column::required(row, "state")?, Column::required(row, "runs")?));
        self.rows(sql, &[app.value()]).await?.iter().map(read).collect()
    }

    /// Returns the app's runs, other than checks, that are in `state`.
    pub async fn deployments_in(&mut self, app: Id<App>, state: RunState) -> Result<Vec<Run>> {
        // The `||` makes the planner use the index on `state`, which is selective because few runs
        // are unfinished.
        self.select(
            &format!("state = $1 AND {} AND app_id || '' = $2", in_queue(Queue::Server)),
            &[state.value(), app.value()],
        )
        .await
    }

    pub async fn pending_runs(&mut self, app: Id<App>) -> Result<Vec<Run>> {
        self.select("state = 'pending' AND app_id || '' = $1", &[app.value()]).await
    }

    pub async fn was_delivered(&mut self, app: Id<App>, commit: &CommitSha) -> Result<bool> {
        Ok(self
            .first::<Delivery>("app_id = $1 AND commit_sha = $2", &[app.value(), commit.value()])
            .await?
            .is_some())
    }

    pub async fn has_running(&mut self, app: Id<App>) -> Result<bool> {
        Ok(self.count::<Run>("state = 'running' AND app_id || '' = $1", &[app.value()]).await? > 0)
    }

    /// Returns the newest run that records the tip of `git_ref`.
    pub async fn last_run_of_ref(&mut self, app: Id<App>, git_ref: &str) -> Result<Option<Run>> {
        let clause = "app_id = $1 AND git_ref = $2 AND outdated = 0 AND commit_sha IS NOT NULL
                      ORDER BY id DESC";
        self.first(clause, &[app.value(), text(git_ref)]).await
    }

    /// Returns the newest run of `git_ref` that made a release live.
    pub async fn last_deploy_of_ref(&mut self, app: Id<App>, git_ref: &str) -> Result<Option<Run>> {
        let clause = "app_id = $1 AND git_ref = $2 AND outdated = 0 AND release_version IS NOT NULL
                      ORDER BY id DESC";
        self.first(clause, &[app.value(), text(git_ref)]).await
    }

    /// Returns the app's runs of the commit, oldest first.
    pub async fn runs_of_commit(&mut self, app: Id<App>, commit: &CommitSha) -> Result<Vec<Run>> {
        self.runs_of_commits(app, &[commit]).await
    }

    pub async fn runs_of_commits(
        &mut self,
        app: Id<App>,
        commits: &[&CommitSha],
    ) -> Result<Vec<Run>> {
        let mut runs: Vec<Run> = self
            .select_in(app, "commit_sha", commits.iter().map(|commit| commit.value()).collect())
            .await?;
        // With `ORDER BY`, the planner might scan all of the app's runs in order.
        runs.sort_by_key(|run| run.entity.id);
        Ok(runs)
    }

    /// Returns the runs of the same kind and ref that were queued before `run` and await approval.
    pub async fn unapproved_before(&mut self, run: &Run) -> Result<Vec<Run>> {
        let clause = "state = 'pending' AND kind = $1 AND id < $2 AND awaiting_approval = 1
                      AND app_id = $3 AND git_ref = $4";
        self.select(
            clause,
            &[run.kind.value(), run.entity.id.value(), run.app_id.value(), run.git_ref.value()],
        )
        .await
    }

    /// Returns the app's delivery with a bad signature. Only one is stored for each app.
    pub async fn rejected_delivery(&mut self, app: Id<App>) -> Result<Option<Delivery>> {
        self.first("app_id = $1 AND outcome = 'rejected'", &[app.value()]).await
    }

    /// Finds deliveries by the forge's own ids for them.
    pub async fn deliveries_by_guid(
        &mut self,
        app: Id<App>,
        guids: &[&String],
    ) -> Result<Vec<Delivery>> {
        self.select_in(app, "guid", guids.iter().map(|guid| guid.value()).collect()).await
    }
}

impl Tx {
    /// Inserts new runs. Always use this for runs, because it also updates the app's run count.
    pub async fn add_runs(&mut self, app: Id<App>, runs: &[Run]) -> Result<()> {
        if !runs.is_empty() {
            let sql = "UPDATE apps SET run_count = run_count + $2 WHERE id = $1";
            self.execute(sql, &[app.value(), (runs.len() as u64).value()]).await?;
        }
        self.insert_all(runs).await
    }
}
