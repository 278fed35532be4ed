//! Putting runs in the queue. The caller commits, so that a run and its cause are stored together.

use std::collections::HashMap;

use anyhow::{Context, Result};

use super::{lifecycle, reports};
use crate::model::{
    App, Commit, CommitSha, FinalResult, Id, RefUpdate, Release, ReportState, Run, RunKind,
    RunState, Trigger,
};
use crate::store::{Reader, Topic, Tx};

pub enum Verdict {
    Queued(Id<Run>),
    /// The same change already has this run.
    Duplicate(Id<Run>),
    Ignored(String),
}

pub async fn queue(tx: &mut Tx, app: &App, run: &Run) -> Result<()> {
    tx.add_runs(app.entity.id, std::slice::from_ref(run)).await?;
    enqueue(tx, app, &[run]).await
}

async fn enqueue(tx: &mut Tx, app: &App, runs: &[&Run]) -> Result<()> {
    let ready: Vec<_> = runs.iter().copied().filter(|run| !run.awaiting_approval).collect();
    if !ready.is_empty() {
        tx.join_queues(&ready).await?;
    }
    for run in runs {
        reports::of_run(
            tx,
            app,
            run,
            ReportState::Queued,
            run.reason.as_deref().unwrap_or("queued"),
        )
        .await?;
    }
    Ok(())
}

/// Starts a rollback to a release that is still warm, at once and with no server's turn: it is
/// only a switch. `app` must be locked, and have no deployment running.
pub async fn rush(tx: &mut Tx, app: &App, run: &mut Run) -> Result<()> {
    run.start();
    tx.add_runs(app.entity.id, std::slice::from_ref(run)).await?;
    tx.notify(Topic::Queue);
    reports::event(tx, app, run, "started", "rolling back");
    reports::of_run(tx, app, run, ReportState::Running, "rolling back").await
}

/// A run that puts `release` live again.
pub async fn rollback(db: &mut Reader, app: &App, release: &Release) -> Result<Run> {
    let mut run = Run::new(app, RunKind::Rollback);
    (run.release_version, run.commit_sha) = (Some(release.version), release.commit_sha.clone());
    if let Some(origin) = db.find(release.run_id).await? {
        run.request.ref_name = origin.ref_name().map(String::from);
        (run.commit_message, run.commit_author) = (origin.commit_message, origin.commit_author);
    }
    Ok(run)
}

/// Cancels the app's waiting runs: those of `git_ref`, or else all.
pub async fn withdraw(
    tx: &mut Tx,
    app: &App,
    git_ref: Option<&String>,
    reason: &str,
) -> Result<()> {
    for run in tx
        .pending_runs(app.entity.id)
        .await?
        .iter()
        .filter(|run| git_ref.is_none() || run.git_ref.as_ref() == git_ref)
    {
        lifecycle::drop_waiting(tx, app, run.entity.id, &FinalResult::cancelled(reason.into()))
            .await?;
    }
    Ok(())
}

/// Queues a run for `change` if it calls for one. `app` must be locked, so that changes take turns.
pub async fn offer(tx: &mut Tx, app: &App, change: &RefUpdate) -> Result<Verdict> {
    offer_all(tx, app, &[change]).await?.pop().context("the change got no verdict")
}

/// As [`offer`] for each in turn, with a number of statements that does not grow with theirs.
pub async fn offer_all(tx: &mut Tx, app: &App, changes: &[&RefUpdate]) -> Result<Vec<Verdict>> {
    let befores: Vec<_> = changes.iter().filter_map(|change| change.before.as_ref()).collect();
    let mut runs = tx.runs_of_commits(app.entity.id, &befores).await?;
    // Those from `first_new` on are not stored yet.
    let (first_new, mut latest) = (runs.len(), HashMap::new());
    let (mut verdicts, mut endings) = (Vec::new(), Vec::new());
    for change in changes {
        let kind = match app.run_kind_for(change) {
            Ok(kind) => kind,
            Err(reason) => {
                verdicts.push(Verdict::Ignored(reason));
                continue;
            }
        };
        let is_of = |run: &Run, commit: Option<&CommitSha>| {
            run.event != Trigger::Manual
                && run.git_ref.as_ref() == Some(&change.git_ref)
                && commit.is_some()
                && run.commit_sha.as_ref() == commit
        };
        if !latest.contains_key(&change.git_ref) {
            latest
                .insert(&change.git_ref, tx.last_run_of_ref(app.entity.id, &change.git_ref).await?);
        }
        // Only the latest run counts. A commit that comes back after another may be a real force-push.
        let last = runs[first_new..]
            .iter()
            .rfind(|run| run.git_ref.as_ref() == Some(&change.git_ref))
            .or(latest[&change.git_ref].as_ref());
        if let Some(same) = last.filter(|run| is_of(run, Some(&change.commit.sha))) {
            verdicts.push(Verdict::Duplicate(same.entity.id));
            continue;
        }
        // Arriving later does not make a push newer, but naming the other as its `before` does.
        // Where that chain has a gap, both stay queued, and git decides when the first is cloned.
        let is_older =
            |run: &Run| run.state == RunState::Pending && is_of(run, change.before.as_ref());
        for (index, older) in runs.iter_mut().enumerate().filter(|(_, run)| is_older(run)) {
            let ending = FinalResult::superseded_by(&change.commit.sha);
            if older.started_at.is_some() {
                // It waits for an approval, and so has stages to end too.
                lifecycle::conclude(tx, app, older, &ending).await?;
            } else {
                older.finish(&ending);
                endings.push((index, ending));
            }
        }
        let run = Run::for_change(app, kind, change);
        verdicts.push(Verdict::Queued(run.entity.id));
        runs.push(run);
    }
    let mut dropped: Vec<_> = endings
        .iter()
        .filter(|(index, _)| *index < first_new)
        .map(|(index, _)| runs[*index].clone())
        .collect();
    tx.save_all(&mut dropped).await?;
    tx.leave_queues(&dropped.iter().map(|run| run.entity.id).collect::<Vec<_>>()).await?;
    let waiting: Vec<_> = runs[first_new..].iter().filter(|run| !run.is_finished()).collect();
    tx.add_runs(app.entity.id, &runs[first_new..]).await?;
    for (index, ending) in endings {
        reports::of_ending(tx, app, &runs[index], &ending).await?;
    }
    // Last, as a commit that was superseded may have come again.
    enqueue(tx, app, &waiting).await.map(|()| verdicts)
}

/// Whether the app's branch has got to `tip` without Cutover hearing of it.
pub async fn is_missed(db: &mut Reader, app: &App, tip: &CommitSha) -> Result<bool> {
    let branch = app.branch_ref();
    let known = db.last_run_of_ref(app.entity.id, &branch).await?.and_then(|run| run.commit_sha);
    let is_waiting = |run: &Run| !run.is_finished() && run.git_ref.as_ref() == Some(&branch);
    Ok(known.as_ref().or(app.first_tip.as_ref()) != Some(tip)
        && !db.runs_of_commit(app.entity.id, tip).await?.iter().any(is_waiting))
}

/// Queues the branch's tip again if its run was superseded: a replayed force-push can do that.
pub(super) async fn restore_tip(tx: &mut Tx, app: &App, tip: &CommitSha) -> Result<()> {
    let branch = app.branch_ref();
    let runs = tx.runs_of_commit(app.entity.id, tip).await?;
    if let Some(last) = runs
        .into_iter()
        .rfind(|run| run.git_ref.as_ref() == Some(&branch))
        .filter(|run| run.outdated)
    {
        let commit =
            Commit { sha: tip.clone(), message: last.commit_message, author: last.commit_author };
        offer(tx, app, &RefUpdate::push(branch, None, commit)).await?;
    }
    Ok(())
}
