//! Decides whether a run's commit is outdated, so that an old push never replaces a newer one.
//!
//! Webhooks arrive late, twice and out of order, and their payloads cannot be told from a
//! force-push. So git history decides, and the commit at a branch's tip is never outdated.

use anyhow::Result;

use super::journal::{BranchTip, LiveVersionAtClone};
use super::{Services, repos};
use crate::model::{App, CommitSha, FinalResult, Run, RunKind, Trigger};
use crate::source::{Repository, Revision};

/// The run to check. Each check returns the result to end the run with if its commit is outdated.
pub struct Check<'a> {
    pub services: &'a Services,
    pub app: &'a App,
    pub run: &'a Run,
}

impl Check<'_> {
    /// Checks a commit that has just been fetched. `tip` is where the run's ref points now.
    pub async fn after_fetch(
        &self,
        repository: &Repository<'_>,
        commit: &CommitSha,
        tip: Option<&CommitSha>,
    ) -> Result<Option<FinalResult>> {
        let live_version = LiveVersionAtClone(self.app.live_version());
        self.services.store.put_journal_entry(self.run, &live_version).await?;
        if self.run.event == Trigger::Manual {
            return Ok(None);
        }
        if self.run.event == Trigger::Tag
            && let Some(live) = self.live_commit().await?
            && repository.is_ancestor(commit, &live).await?
        {
            return Ok(Some(self.already_deployed(commit, &live)));
        }
        match tip {
            Some(tip) if tip == commit => Ok(None),
            Some(tip) => self.behind_tip(repository, commit, tip).await,
            None if self.run.kind == RunKind::Deploy => Ok(Some(self.no_longer_on_ref(commit))),
            None => Ok(None),
        }
    }

    /// Checks a commit whose ref has moved on. It is still deployed if it is part of the branch,
    /// and no newer commit is queued or deployed.
    async fn behind_tip(
        &self,
        repository: &Repository<'_>,
        commit: &CommitSha,
        tip: &CommitSha,
    ) -> Result<Option<FinalResult>> {
        let Self { app, run, .. } = self;
        let mut db = self.services.store.read();
        if self.git_ref() == app.branch_ref() {
            self.services.store.put_journal_entry(run, &BranchTip(tip.clone())).await?;
        }
        let is_waiting = |other: &Run| !other.is_finished() && other.git_ref == run.git_ref;
        if db.runs_of_commit(app.entity.id, tip).await?.iter().any(is_waiting) {
            return Ok(Some(FinalResult::superseded_by(tip)));
        }
        if run.kind == RunKind::Check {
            return Ok(None);
        }
        if !repository.is_ancestor(commit, tip).await? {
            return Ok(Some(self.no_longer_on_ref(commit)));
        }
        let unapproved = db.unapproved_before(run).await?;
        for waiting in unapproved.into_iter().filter_map(|other| other.commit_sha) {
            if repository.is_ancestor(commit, &waiting).await? {
                return Ok(Some(FinalResult::superseded_by(&waiting)));
            }
        }
        let last_deploy = db.last_deploy_of_ref(app.entity.id, self.git_ref()).await?;
        let last_deployed = last_deploy.and_then(|deploy| deploy.commit_sha);
        for deployed in last_deployed.into_iter().chain(self.live_commit().await?) {
            if deployed == *commit || repository.is_ancestor(commit, &deployed).await? {
                return Ok(Some(self.already_deployed(commit, &deployed)));
            }
        }
        Ok(None)
    }

    /// Checks whether a newer commit has gone live since the fetch, which can happen while the run
    /// waits for an approval.
    pub async fn before_rollout(&self) -> Result<Option<FinalResult>> {
        let Self { services, app, run } = self;
        let at_clone = services.store.read().journal_entry(run.entity.id).await?;
        let has_live_changed =
            at_clone.is_some_and(|LiveVersionAtClone(version)| version != app.live_version());
        if !has_live_changed || run.event == Trigger::Manual {
            return Ok(None);
        }
        let Some(commit) = &run.commit_sha else { return Ok(None) };
        let Some(live) = self.live_commit().await? else { return Ok(None) };
        let repository = repos::open(services, app).await?;
        if services.store.is_shared() {
            // Another node may have deployed the live commit, so this node's mirror may lack it.
            let branch = Revision { git_ref: Some(app.branch_ref()), commit: Some(commit.clone()) };
            repository.resolve(branch).await?;
        }
        let is_older = repository.is_ancestor(commit, &live).await?;
        Ok(is_older.then(|| self.already_deployed(commit, &live)))
    }

    fn git_ref(&self) -> &str {
        self.run.git_ref.as_deref().unwrap_or_default()
    }

    async fn live_commit(&self) -> Result<Option<CommitSha>> {
        let live = self.services.store.read().live_release(self.app).await?;
        Ok(live.and_then(|live| live.commit_sha))
    }

    fn no_longer_on_ref(&self, commit: &CommitSha) -> FinalResult {
        FinalResult::outdated(format!("{} is no longer on {}", commit.short(), self.git_ref()))
    }

    fn already_deployed(&self, commit: &CommitSha, deployed: &CommitSha) -> FinalResult {
        FinalResult::outdated(format!(
            "{} is already deployed, and is the same commit or a newer one; to go back, run \
             `cutover deploy {} --ref {}`",
            deployed.short(),
            self.app.name,
            commit.short()
        ))
    }
}
