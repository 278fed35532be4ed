//! A run's changes of state, each with all that must be stored along with it.
//!
//! A transaction that locks both an app and a run locks the app first.

use anyhow::Result;

use super::reports;
use crate::deploy::Services;
use crate::model::{
    App, FinalResult, Id, ReportState, Run, RunKind, RunState, StageRecord, StageState,
};
use crate::store::{JournalEntry, Store, Topic, Tx};

/// Someone has cancelled the run while it was running.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct CancelAsked;

impl JournalEntry for CancelAsked {
    const NAME: &'static str = "cancel";
}

/// Locks the run and its app.
pub async fn lock(tx: &mut Tx, run: Id<Run>) -> Result<(App, Run)> {
    let app = tx.get(run).await?.app_id;
    Ok((tx.lock(app).await?, tx.lock(run).await?))
}

/// Marks a run as running, and gives it its servers' turns.
pub async fn claim(services: &Services, run: Id<Run>) -> Result<()> {
    let mut tx = services.store.begin().await?;
    let (app, mut run) = lock(&mut tx, run).await?;
    // A rollback that was rushed holds no turn, but the app still has one deployment at a time.
    let is_busy = run.is_deployment()
        && !tx.deployments_in(app.entity.id, RunState::Running).await?.is_empty();
    if run.state != RunState::Pending
        || run.awaiting_approval
        || is_busy
        || !services.node.can_access(&app.node)
    {
        return Ok(());
    }
    tx.claim_servers(run.entity.id).await?;
    if run.started_at.is_none() {
        let about = if run.kind == RunKind::Rollback {
            "rolling back"
        } else {
            run.commit_message.as_deref().unwrap_or("started")
        };
        reports::event(&mut tx, &app, &run, "started", about);
    }
    run.start();
    tx.save(&mut run).await?;
    reports::of_run(&mut tx, &app, &run, ReportState::Running, "running").await?;
    tx.commit().await
}

async fn waiting_stages(tx: &mut Tx, run: &Run) -> Result<Vec<StageRecord>> {
    let stages: Vec<StageRecord> = tx.owned(run.entity.id).await?;
    Ok(stages.into_iter().filter(|stage| stage.state == StageState::Waiting).collect())
}

/// Sets a run aside until it is approved, and frees its servers. Returns `false`, and does
/// nothing, if it has been approved or cancelled in the meantime.
pub async fn park(store: &Store, run: Id<Run>, waiting: usize) -> Result<bool> {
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
    reports::of_run(
        &mut tx,
        &app,
        &run,
        ReportState::Running,
        run.reason.as_deref().unwrap_or_default(),
    )
    .await?;
    tx.commit().await.map(|()| true)
}

/// Lets a run go on from where it waits. `None` if it waits for no approval.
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
        reports::of_stage(&mut tx, &app, &run, &stage).await?;
    }
    if run.awaiting_approval {
        run.approve();
        tx.save(&mut run).await?;
        tx.join_queues(&[&run]).await?;
    }
    tx.commit().await.map(|()| Some(run))
}

/// Ends a run that waits, or tells one that is running to stop. `None` if it has already ended.
pub async fn cancel(store: &Store, run: Id<Run>) -> Result<Option<Run>> {
    let mut tx = store.begin().await?;
    let (app, mut run) = lock(&mut tx, run).await?;
    let ending = FinalResult::cancelled("cancelled by hand".into());
    match run.state {
        RunState::Pending => conclude(&mut tx, &app, &mut run, &ending).await?,
        RunState::Running => {
            tx.put_journal_entry(&run, &ending).await?;
            tx.put_journal_entry(&run, &CancelAsked).await?;
            tx.notify(Topic::Queue);
        }
        _ => return Ok(None),
    }
    tx.commit().await.map(|()| Some(run))
}

/// Ends a run, unless it has begun to run since it was last read.
pub async fn drop_waiting(
    tx: &mut Tx,
    app: &App,
    run: Id<Run>,
    ending: &FinalResult,
) -> Result<()> {
    let mut run = tx.lock(run).await?;
    if run.state == RunState::Pending {
        conclude(tx, app, &mut run, ending).await?;
    }
    Ok(())
}

/// Ends a locked run, and leaves none of its statuses pending.
pub async fn conclude(tx: &mut Tx, app: &App, run: &mut Run, ending: &FinalResult) -> Result<()> {
    run.finish(ending);
    tx.save(run).await?;
    tx.leave_queues(&[run.entity.id]).await?;
    let stages: Vec<StageRecord> = tx.owned(run.entity.id).await?;
    for mut stage in stages.into_iter().filter(|stage| !stage.state.is_finished()) {
        stage.set_state(StageState::Cancelled, ending.reason.clone());
        tx.save(&mut stage).await?;
        reports::of_stage(tx, app, run, &stage).await?;
    }
    reports::of_ending(tx, app, run, ending).await
}
