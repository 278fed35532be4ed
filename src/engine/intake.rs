//! Puts runs in the queue. The caller commits, so that a run and its cause are stored together.

use std::collections::HashMap;

use anyhow::{Context, Result};

use super::{lifecycle, reports};
use crate::model::{
    App, Commit, CommitSha, FinalResult, Id, RefUpdate, Release, ReportState, Run, RunKind,
    RunState, Trigger,
};
use crate::store::{Reader, Topic, Tx};

/// What was done with a change to the repository.
pub enum Decision {
    /// This run was queued for the change.
    Queued(Id<Run>),
    /// The same change already has this run.
    Duplicate(Id<Run>),
    /// The change needs no run, for this reason.
    Ignored(String),
}

/// Stores a new run, and puts it in its servers' queues.
pub async fn enqueue(tx: &mut Tx, app: &App, run: &Run) -> Result<()> {
    tx.add_runs(app.entity.id, std::slice::from_ref(run)).await?;
    enqueue_stored(tx, app, &[run]).await
}

/// Queues the runs that are not awaiting approval, and reports all of them to the forge.
async fn enqueue_stored(tx: &mut Tx, app: &App, runs: &[&Run]) -> Result<()> {
    let ready: Vec<_> = runs.iter().copied().filter(|run| !run.awaiting_approval).collect();
    if !ready.is_empty() {
        tx.join_queues(&ready).await?;
    }
    for run in runs {
        let description = run.reason.as_deref().unwrap_or("queued");
        reports::run_status(tx, app, run, ReportState::Queued, description).await?;
    }
    Ok(())
}

/// Starts a rollback to a standby release at once. It bypasses the servers' queues, since it only
/// switches traffic. The app's row must be locked, and the app must have no deployment running.
pub async fn start_fast_rollback(tx: &mut Tx, app: &App, run: &mut Run) -> Result<()> {
    run.start();
    tx.add_runs(app.entity.id, std::slice::from_ref(run)).await?;
    tx.notify(Topic::Queue);
    reports::event(tx, app, run, "started", "rolling back");
    reports::run_status(tx, app, run, ReportState::Running, "rolling back").await
}

/// Builds, without storing it, a run that puts `release` live again.
pub async fn new_rollback(db: &mut Reader, app: &App, release: &Release) -> Result<Run> {
    let mut run = Run::new(app, RunKind::Rollback);
    run.release_version = Some(release.version);
    run.commit_sha = release.commit_sha.clone();
    if let Some(original) = db.find(release.run_id).await? {
        run.request.ref_name = original.ref_name().map(String::from);
        run.commit_message = original.commit_message;
        run.commit_author = original.commit_author;
    }
    Ok(run)
}

/// Cancels the app's pending runs: those of `git_ref` if one is given, or else all.
pub async fn cancel_pending(
    tx: &mut Tx,
    app: &App,
    git_ref: Option<&String>,
    reason: &str,
) -> Result<()> {
    let cancelled = FinalResult::cancelled(reason.into());
    for run in tx.pending_runs(app.entity.id).await? {
        if git_ref.is_none() || run.git_ref.as_ref() == git_ref {
            lifecycle::finish_if_pending(tx, app, run.entity.id, &cancelled).await?;
        }
    }
    Ok(())
}

/// Queues a run for `change` if it needs one. The app's row must be locked, so that its changes
/// are handled one at a time.
pub async fn submit(tx: &mut Tx, app: &App, change: &RefUpdate) -> Result<Decision> {
    submit_all(tx, app, &[change]).await?.pop().context("the change was not handled")
}

/// Has the effect of [`submit`] on each change in order, but with a number of SQL statements that
/// does not grow with the number of changes.
pub async fn submit_all(tx: &mut Tx, app: &App, changes: &[&RefUpdate]) -> Result<Vec<Decision>> {
    let befores: Vec<_> = changes.iter().filter_map(|change| change.before.as_ref()).collect();
    let runs = tx.runs_of_commits(app.entity.id, &befores).await?;
    let mut batch =
        Batch { app, first_new: runs.len(), runs, superseded: Vec::new(), latest: HashMap::new() };
    let mut decisions = Vec::new();
    for change in changes {
        decisions.push(batch.add(tx, change).await?);
    }
    batch.save(tx).await?;
    Ok(decisions)
}

/// The runs for several changes of one app, collected in memory and saved together.
struct Batch<'a> {
    app: &'a App,
    /// The stored runs that the changes may supersede, followed by the new runs.
    runs: Vec<Run>,
    /// The index in `runs` of the first run that is not stored yet.
    first_new: usize,
    /// The runs that were superseded before they started, by their index in `runs`.
    superseded: Vec<(usize, FinalResult)>,
    /// The latest stored run of each ref that has been looked up.
    latest: HashMap<String, Option<Run>>,
}

impl Batch<'_> {
    async fn add(&mut self, tx: &mut Tx, change: &RefUpdate) -> Result<Decision> {
        let kind = match self.app.run_kind_for(change) {
            Ok(kind) => kind,
            Err(reason) => return Ok(Decision::Ignored(reason)),
        };
        // Only the ref's latest run can be a duplicate. A commit that comes back after another may
        // be a real force-push.
        if let Some(latest) = self.latest_run(tx, &change.git_ref).await?
            && is_triggered_by(latest, &change.git_ref, &change.commit.sha)
        {
            return Ok(Decision::Duplicate(latest.entity.id));
        }
        self.supersede_previous(tx, change).await?;
        let run = Run::for_change(self.app, kind, change);
        let id = run.entity.id;
        self.runs.push(run);
        Ok(Decision::Queued(id))
    }

    async fn latest_run(&mut self, tx: &mut Tx, git_ref: &String) -> Result<Option<&Run>> {
        if !self.latest.contains_key(git_ref) {
            let stored = tx.last_run_of_ref(self.app.entity.id, git_ref).await?;
            self.latest.insert(git_ref.clone(), stored);
        }
        let new_runs = &self.runs[self.first_new..];
        let new = new_runs.iter().rfind(|run| run.git_ref.as_ref() == Some(git_ref));
        Ok(new.or(self.latest[git_ref].as_ref()))
    }

    /// Ends the pending runs of the commit that `change` names as its `before`.
    ///
    /// The order of arrival does not say which push is newer, but that chain does. Where the chain
    /// has a gap, both runs stay queued, and git history decides when the first one is cloned.
    async fn supersede_previous(&mut self, tx: &mut Tx, change: &RefUpdate) -> Result<()> {
        let Some(before) = &change.before else { return Ok(()) };
        for (index, run) in self.runs.iter_mut().enumerate() {
            if run.state != RunState::Pending || !is_triggered_by(run, &change.git_ref, before) {
                continue;
            }
            let result = FinalResult::superseded_by(&change.commit.sha);
            if run.started_at.is_some() {
                // The run is waiting for an approval, so it has stages to end too.
                lifecycle::finish(tx, self.app, run, &result).await?;
            } else {
                run.finish(&result);
                self.superseded.push((index, result));
            }
        }
        Ok(())
    }

    async fn save(self, tx: &mut Tx) -> Result<()> {
        let mut changed: Vec<_> = self
            .superseded
            .iter()
            .filter(|(index, _)| *index < self.first_new)
            .map(|(index, _)| self.runs[*index].clone())
            .collect();
        tx.save_all(&mut changed).await?;
        tx.leave_queues(&changed.iter().map(|run| run.entity.id).collect::<Vec<_>>()).await?;
        let new_runs = &self.runs[self.first_new..];
        tx.add_runs(self.app.entity.id, new_runs).await?;
        for (index, result) in &self.superseded {
            reports::run_finished(tx, self.app, &self.runs[*index], result).await?;
        }
        // The pending statuses come last, because a superseded commit may have been pushed again.
        let pending: Vec<_> = new_runs.iter().filter(|run| !run.is_finished()).collect();
        enqueue_stored(tx, self.app, &pending).await
    }
}

/// Whether the run was queued, not by hand, because `git_ref` moved to `commit`.
fn is_triggered_by(run: &Run, git_ref: &String, commit: &CommitSha) -> bool {
    run.event != Trigger::Manual
        && run.git_ref.as_ref() == Some(git_ref)
        && run.commit_sha.as_ref() == Some(commit)
}

/// Whether the app's branch has moved to `tip` with no webhook having told Cutover.
pub async fn is_missed_push(db: &mut Reader, app: &App, tip: &CommitSha) -> Result<bool> {
    let branch = app.branch_ref();
    let known = db.last_run_of_ref(app.entity.id, &branch).await?.and_then(|run| run.commit_sha);
    let is_waiting = |run: &Run| !run.is_finished() && run.git_ref.as_ref() == Some(&branch);
    Ok(known.as_ref().or(app.first_tip.as_ref()) != Some(tip)
        && !db.runs_of_commit(app.entity.id, tip).await?.iter().any(is_waiting))
}

/// Queues the branch's tip again if its run was superseded, which a replayed force-push can cause.
pub(super) async fn requeue_superseded_tip(tx: &mut Tx, app: &App, tip: &CommitSha) -> Result<()> {
    let branch = app.branch_ref();
    let runs = tx.runs_of_commit(app.entity.id, tip).await?;
    if let Some(last) = runs.into_iter().rfind(|run| run.git_ref.as_ref() == Some(&branch))
        && last.outdated
    {
        let commit =
            Commit { sha: tip.clone(), message: last.commit_message, author: last.commit_author };
        submit(tx, app, &RefUpdate::push(branch, None, commit)).await?;
    }
    Ok(())
}
