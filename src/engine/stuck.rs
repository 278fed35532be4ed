//! Ends a run that keeps failing outside its stages, so that it does not block the queue.

use anyhow::{Error, Result};

use super::lifecycle::{self, MAX_REASON_LENGTH};
use crate::deploy::mask::Mask;
use crate::model::{FinalResult, Id, ReportState, Run, RunState, text};
use crate::store::Store;

/// Journals the failure, so that the run is undone when it is next resumed.
pub async fn record_failure(store: &Store, run: Id<Run>, error: &Error) -> Result<()> {
    let failure = failure_from(store, run, error).await?;
    let mut tx = store.begin().await?;
    let (_, run) = lifecycle::lock(&mut tx, run).await?;
    if !matches!(tx.journal_entry::<FinalResult>(run.entity.id).await, Ok(Some(_))) {
        tx.put_journal_entry(&run, &failure).await?;
    }
    tx.commit().await
}

/// Ends a run without calling its stages. The reconciler and the garbage collector remove what it
/// leaves behind.
pub async fn force_finish(store: &Store, run: Id<Run>, error: &Error) -> Result<()> {
    let failure = failure_from(store, run, error).await?;
    let mut tx = store.begin().await?;
    let (app, mut run) = lifecycle::lock(&mut tx, run).await?;
    if !run.is_finished() {
        let journalled = tx.journal_entry::<FinalResult>(run.entity.id).await.ok().flatten();
        let mut result = journalled.unwrap_or(failure.clone());
        let mut reasons: Vec<_> = result.reason.into_iter().chain(failure.reason).collect();
        reasons.dedup();
        if run.state == RunState::Running {
            reasons.push(
                "its stages were not undone, so the reconciler restores the live release".into(),
            );
        }
        result.reason = Some(reasons.join("; "));
        lifecycle::finish(&mut tx, &app, &mut run, &result).await?;
    }
    tx.update(run.entity.id, |run| run.needs_cleanup = false).await?;
    tx.commit().await
}

async fn failure_from(store: &Store, run: Id<Run>, error: &Error) -> Result<FinalResult> {
    let app = store.read().get(run).await?.app_id;
    let cause = format!("{error:#}");
    let cause = match Mask::of_app(store, app).await {
        Ok(mask) => mask.apply(cause.as_bytes()),
        // Secrets that cannot be decrypted cannot be in the message, and may be what it is about.
        Err(_) => cause,
    };
    let reason = format!("the run cannot go on: {}", text::shorten(&cause, MAX_REASON_LENGTH));
    Ok(FinalResult::failed(ReportState::Error, reason))
}
