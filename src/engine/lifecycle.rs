//! A run's changes of state. Each is one transaction, with its queue entries and its reports.
//!
//! A transaction that locks both an app's row and a run's row locks the app's first.

use anyhow::Result;

use super::reports;
use crate::deploy::Services;
use crate::model::{
    App, FinalResult, Id, ReportState, Run, RunKind, RunState, StageRecord, StageState,
};
use crate::store::{JournalEntry, Store, Topic, Tx};

/// An error message is shortened to this length before it is stored as a run's or a stage's reason.
pub const MAX_REASON_LENGTH: usize = 1000;

/// Records that someone cancelled the run while it was running.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct CancelRequested;

impl JournalEntry for CancelRequested {
    const NAME: &'static str = "cancel";
}

/// Locks the rows of the run and its app, and returns both.
pub async fn lock(tx: &mut Tx, run: Id<Run>) -> Result<(App, Run)> {
    let app = tx.get(run).await?.app_id;
    Ok((tx.lock(app).await?, tx.lock(run).await?))
}

/// Marks a pending run as running, and as the active run in each of its servers' queues.
pub async fn claim(services: &Services, run: Id<Run>) -> Result<()> {
    let mut tx = services.store.begin().await?;
    let (app, mut run) = lock(&mut tx, run).await?;
    // A fast rollback is in no queue, but an app must still have one deployment at a time.
    let is_app_busy = run.is_deployment()
        && !tx.deployments_in(app.entity.id, RunState::Running).await?.is_empty();
    if run.state != RunState::Pending
        || run.awaiting_approval
        || is_app_busy
        || !services.node.can_access(&app.node)
    {
        return Ok(());
    }
    tx.claim_servers(run.entity.id).await?;
    if run.started_at.is_none() {
        let summary = if run.kind == RunKind::Rollback {
            "rolling back"
        } else {
            run.commit_message.as_deref().unwrap_or("started")
        };
        reports::event(&mut tx, &app, &run, "started", summary);
    }
    run.start();
    tx.save(&mut run).await?;
    reports::run_status(&mut tx, &app, &run, ReportState::Running, "running").await?;
    tx.commit().await
}

/// Takes a run out of its servers' queues until it is approved. `waiting` is how many of its stages
/// the caller knows to be waiting.
///
/// Returns `false`, and changes nothing, if the run has been approved or cancelled in the meantime.
pub async fn wait_for_approval(store: &Store, run: Id<Run>, waiting: usize) -> Result<bool> {
    let mut tx = store.begin().await?;
    let (app, mut run) = lock(&mut tx, run).await?;
    if waiting_stages(&mut tx, &run).await?.len() < waiting
        || tx.journal_entry::<FinalResult>(run.entity.id).await?.is_some()
    {
        return Ok(false);
    }
    run.await_approval();
    tx.save(&mut run).await?;
    tx.leave_queues(&[run.entity.id]).await?;
    let reason = run.reason.as_deref().unwrap_or_default();
    reports::run_status(&mut tx, &app, &run, ReportState::Running, reason).await?;
    tx.commit().await?;
    Ok(true)
}

/// Approves a run, so that it continues. Returns `None` if the run is not waiting for approval.
pub async fn approve(store: &Store, run: Id<Run>) -> Result<Option<Run>> {
    let mut tx = store.begin().await?;
    let (app, mut run) = lock(&mut tx, run).await?;
    let stages = waiting_stages(&mut tx, &run).await?;
    if stages.is_empty() && !run.awaiting_approval {
        return Ok(None);
    }
    for mut stage in stages {
        stage.set_state(StageState::Succeeded, Some("approved".into()));
        tx.save(&mut stage).await?;
        reports::stage_status(&mut tx, &app, &run, &stage).await?;
    }
    if run.awaiting_approval {
        run.approve();
        tx.save(&mut run).await?;
        tx.join_queues(&[&run]).await?;
    }
    tx.commit().await?;
    Ok(Some(run))
}

/// Ends a pending run, or asks a running one to stop. Returns `None` if the run has already ended.
pub async fn cancel(store: &Store, run: Id<Run>) -> Result<Option<Run>> {
    let mut tx = store.begin().await?;
    let (app, mut run) = lock(&mut tx, run).await?;
    let cancelled = FinalResult::cancelled("cancelled by hand".into());
    match run.state {
        RunState::Pending => finish(&mut tx, &app, &mut run, &cancelled).await?,
        RunState::Running => {
            tx.put_journal_entry(&run, &cancelled).await?;
            tx.put_journal_entry(&run, &CancelRequested).await?;
            tx.notify(Topic::Queue);
        }
        _ => return Ok(None),
    }
    tx.commit().await?;
    Ok(Some(run))
}

/// Ends a pending run, unless it has started running since the caller read it.
pub async fn finish_if_pending(
    tx: &mut Tx,
    app: &App,
    run: Id<Run>,
    result: &FinalResult,
) -> Result<()> {
    let mut run = tx.lock(run).await?;
    if run.state == RunState::Pending {
        finish(tx, app, &mut run, result).await?;
    }
    Ok(())
}

/// Ends a run whose row is locked, and leaves none of its commit statuses pending.
pub async fn finish(tx: &mut Tx, app: &App, run: &mut Run, result: &FinalResult) -> Result<()> {
    run.finish(result);
    tx.save(run).await?;
    tx.leave_queues(&[run.entity.id]).await?;
    let stages: Vec<StageRecord> = tx.owned(run.entity.id).await?;
    for mut stage in stages.into_iter().filter(|stage| !stage.state.is_finished()) {
        stage.set_state(StageState::Cancelled, result.reason.clone());
        tx.save(&mut stage).await?;
        reports::stage_status(tx, app, run, &stage).await?;
    }
    reports::run_finished(tx, app, run, result).await
}

async fn waiting_stages(tx: &mut Tx, run: &Run) -> Result<Vec<StageRecord>> {
    let stages: Vec<StageRecord> = tx.owned(run.entity.id).await?;
    Ok(stages.into_iter().filter(|stage| stage.state == StageState::Waiting).collect())
}
