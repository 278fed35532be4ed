//! Ends a run that keeps failing outside its stages, so that it does not keep the queue.

use anyhow::{Error, Result};

use super::execution::LONGEST_REASON;
use super::lifecycle;
use crate::deploy::mask::Mask;
use crate::model::{FinalResult, Id, ReportState, Run, RunState, text};
use crate::store::Store;

async fn ending_for(store: &Store, run: Id<Run>, error: &Error) -> Result<FinalResult> {
    let app = store.read().get(run).await?.app_id;
    let cause = format!("{error:#}");
    // Secrets that cannot be decrypted may be the very cause, and then none is in the message.
    let cause = match Mask::of_app(store, app).await {
        Ok(mask) => mask.apply(cause.as_bytes()),
        Err(_) => cause,
    };
    let reason = format!("the run cannot go on: {}", text::shorten(&cause, LONGEST_REASON));
    Ok(FinalResult::failed(ReportState::Error, reason))
}

/// Journals the failure, so that the run is undone when it is next taken up.
pub async fn fail(store: &Store, run: Id<Run>, error: &Error) -> Result<()> {
    let ending = ending_for(store, run, error).await?;
    let mut tx = store.begin().await?;
    let (_, run) = lifecycle::lock(&mut tx, run).await?;
    if !matches!(tx.journal_entry::<FinalResult>(run.entity.id).await, Ok(Some(_))) {
        tx.put_journal_entry(&run, &ending).await?;
    }
    tx.commit().await
}

/// Ends a run with no help from its stages. The reconciler and the collector clear what it leaves.
pub async fn abandon(store: &Store, run: Id<Run>, error: &Error) -> Result<()> {
    let failure = ending_for(store, run, error).await?;
    let mut tx = store.begin().await?;
    let (app, mut run) = lifecycle::lock(&mut tx, run).await?;
    if !run.is_finished() {
        let journalled = tx.journal_entry::<FinalResult>(run.entity.id).await.ok().flatten();
        let mut ending = journalled.unwrap_or(failure.clone());
        let mut reasons: Vec<_> = ending.reason.into_iter().chain(failure.reason).collect();
        reasons.dedup();
        if run.state == RunState::Running {
            reasons.push(
                "its stages were not undone, so the reconciler restores the live release".into(),
            );
        }
        ending.reason = Some(reasons.join("; "));
        lifecycle::conclude(&mut tx, &app, &mut run, &ending).await?;
    }
    tx.update(run.entity.id, |run| run.needs_cleanup = false).await?;
    tx.commit().await
}
