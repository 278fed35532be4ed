//! Whether a run's commit is still wanted.
//!
//! Deliveries come late, twice and out of order, and cannot be told from a force-push by what
//! they say. So git decides: the commit at the tip is always wanted, whatever came before it.

use anyhow::Result;

use super::Context;
use super::facts::BranchTip;
use crate::model::{CommitSha, Ending, Event, Run, RunKind};
use crate::source::Repository;

/// How the run ends if its commit is not wanted. `tip` is where the run's ref is now.
pub async fn outdated(
    context: &Context,
    repository: &Repository<'_>,
    commit: &CommitSha,
    tip: Option<&CommitSha>,
) -> Result<Option<Ending>> {
    let Context { app, run, .. } = context;
    let mut db = context.store().read();
    let older_than = |newer: &CommitSha| {
        let advice =
            format!("to go back, run `cutover deploy {} --ref {}`", app.name, commit.short());
        Some(Ending::outdated(format!(
            "{} is already deployed, and is not older; {advice}",
            newer.short()
        )))
    };
    let git_ref = run.git_ref.as_deref().unwrap_or_default();
    if run.event == Event::Manual {
        return Ok(None);
    } else if run.event == Event::Tag
        && let Some(live) = db.live_release(app).await?.and_then(|live| live.commit_sha)
        && repository.precedes(commit, &live).await?
    {
        return Ok(older_than(&live));
    } else if tip == Some(commit) {
        return Ok(None);
    }

    let gone = Some(Ending::outdated(format!("{} is no longer on {git_ref}", commit.short())));
    let Some(tip) = tip else { return Ok(gone.filter(|_| run.kind == RunKind::Deploy)) };
    if git_ref == app.branch_ref() {
        context.remember(&BranchTip(tip.clone())).await?;
    }
    let is_waiting = |other: &Run| !other.is_finished() && other.git_ref == run.git_ref;
    if db.runs_of_commit(app.entity.id, tip).await?.iter().any(is_waiting) {
        return Ok(Some(Ending::superseded_by(tip)));
    } else if run.kind == RunKind::Check {
        return Ok(None);
    } else if !repository.precedes(commit, tip).await? {
        return Ok(gone);
    }
    for waiting in db.unapproved_before(run).await?.into_iter().filter_map(|other| other.commit_sha)
    {
        if repository.precedes(commit, &waiting).await? {
            return Ok(Some(Ending::superseded_by(&waiting)));
        }
    }
    match db
        .last_deploy_of_ref(app.entity.id, git_ref)
        .await?
        .and_then(|deployed| deployed.commit_sha)
    {
        Some(deployed) if deployed == *commit || repository.precedes(commit, &deployed).await? => {
            Ok(older_than(&deployed))
        }
        _ => Ok(None),
    }
}
