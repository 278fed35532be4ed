//! Whether a run's commit is still wanted.
//!
//! Deliveries come late, twice and out of order, and cannot be told from a force-push by what
//! they say. So git decides: the commit at the tip is always wanted, whatever came before it.

use anyhow::Result;

use super::Context;
use crate::deploy::journal::{BranchTip, JudgedAgainst};
use crate::deploy::repos;
use crate::model::{CommitSha, FinalResult, Run, RunKind, Trigger};
use crate::source::{Repository, Revision};

/// How the run ends if its commit is not wanted. `tip` is where the run's ref is now.
pub async fn outdated(
    context: &Context,
    repository: &Repository<'_>,
    commit: &CommitSha,
    tip: Option<&CommitSha>,
) -> Result<Option<FinalResult>> {
    let Context { app, run, .. } = context;
    let mut db = context.store().read();
    let older_than = |newer: &CommitSha| Some(older(context, commit, newer));
    context.remember(&JudgedAgainst(app.live_version())).await?;
    let git_ref = run.git_ref.as_deref().unwrap_or_default();
    if run.event == Trigger::Manual {
        return Ok(None);
    } else if run.event == Trigger::Tag
        && let Some(live) = db.live_release(app).await?.and_then(|live| live.commit_sha)
        && repository.is_ancestor(commit, &live).await?
    {
        return Ok(older_than(&live));
    } else if tip == Some(commit) {
        return Ok(None);
    }

    let gone = Some(FinalResult::outdated(format!("{} is no longer on {git_ref}", commit.short())));
    let Some(tip) = tip else { return Ok(gone.filter(|_| run.kind == RunKind::Deploy)) };
    if git_ref == app.branch_ref() {
        context.remember(&BranchTip(tip.clone())).await?;
    }
    let is_waiting = |other: &Run| !other.is_finished() && other.git_ref == run.git_ref;
    if db.runs_of_commit(app.entity.id, tip).await?.iter().any(is_waiting) {
        return Ok(Some(FinalResult::superseded_by(tip)));
    } else if run.kind == RunKind::Check {
        return Ok(None);
    } else if !repository.is_ancestor(commit, tip).await? {
        return Ok(gone);
    }
    for waiting in db.unapproved_before(run).await?.into_iter().filter_map(|other| other.commit_sha)
    {
        if repository.is_ancestor(commit, &waiting).await? {
            return Ok(Some(FinalResult::superseded_by(&waiting)));
        }
    }
    let from_branch = db
        .last_deploy_of_ref(app.entity.id, git_ref)
        .await?
        .and_then(|deployed| deployed.commit_sha);
    for deployed in
        from_branch.into_iter().chain(db.live_release(app).await?.and_then(|live| live.commit_sha))
    {
        if deployed == *commit || repository.is_ancestor(commit, &deployed).await? {
            return Ok(older_than(&deployed));
        }
    }
    Ok(None)
}

/// How the run ends if a newer commit has gone live while it waited for an approval.
pub async fn overtaken(context: &Context) -> Result<Option<FinalResult>> {
    let Context { app, run, .. } = context;
    let has_changed =
        context.recall().await?.is_some_and(|JudgedAgainst(version)| version != app.live_version());
    if has_changed
        && let Some(commit) = run.commit_sha.as_ref().filter(|_| run.event != Trigger::Manual)
        && let Some(live) =
            context.store().read().live_release(app).await?.and_then(|live| live.commit_sha)
    {
        let repository = repos::open(&context.services, app).await?;
        if context.store().is_shared() {
            // Another node may have deployed it, so this one's mirror is brought up to date.
            repository
                .resolve(Revision { git_ref: Some(app.branch_ref()), commit: Some(commit.clone()) })
                .await?;
        }
        return Ok(repository
            .is_ancestor(commit, &live)
            .await?
            .then(|| older(context, commit, &live)));
    }
    Ok(None)
}

fn older(context: &Context, commit: &CommitSha, deployed: &CommitSha) -> FinalResult {
    let advice =
        format!("to go back, run `cutover deploy {} --ref {}`", context.app.name, commit.short());
    FinalResult::outdated(format!(
        "{} is already deployed, and is not older; {advice}",
        deployed.short()
    ))
}
