//! The end of a run: undoing its stages if it did not succeed, cleaning up, and storing its result.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use tracing::Instrument;

use super::Execution;
use crate::deploy::journal::BranchTip;
use crate::engine::panics::catch_panic;
use crate::engine::{intake, lifecycle};
use crate::host::ProcessLog;
use crate::model::{FinalResult, Period, StageRecord, StageState};
use crate::pipeline::schedule::{self, RunStatus};
use crate::stages::{CancelPolicy, Context, Stage};
use crate::store::is_outage;

/// The waits before each retry of an undo that failed.
const UNDO_RETRY_DELAYS: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(1)];
/// The time limit for undoing a stage that the pipeline file added, unless it sets `timeout`. The
/// built-in pipeline's stages limit their own waits.
const UNDO_TIMEOUT: Period = Period::seconds(600);

impl Execution {
    /// Undoes the stages that have started, the last first.
    ///
    /// Each undo in a wave is journalled, because repeating one after an earlier stage has been
    /// undone would redo part of the run.
    pub(super) async fn undo(&mut self) -> Result<()> {
        if self.is_past_point_of_no_return() {
            return Ok(());
        }
        for (index, stage) in self.started_stages() {
            if self.records[index].undone {
                continue;
            }
            let log = self.stage_log(index);
            let context = self.context(index, log.clone());
            let span = self.stage_span(index);
            match undo_with_retries(&*stage, &context).instrument(span).await {
                Ok(()) => {}
                Err(error) if is_outage(&error) => return Err(error),
                Err(error) => {
                    // Earlier stages are not undone, since what this one left may depend on them.
                    log.note(&format!("warning: cannot undo this stage: {error:#}"));
                    break;
                }
            }
            if self.plan.steps[index].wave.is_some() {
                let id = self.records[index].entity.id;
                self.records[index] = self.store.update(id, |record| record.undone = true).await?;
            }
        }
        Ok(())
    }

    /// Undoes a run that was ended while it waited for an approval, when no node was executing it.
    pub(super) async fn undo_finished_run(&mut self) -> Result<()> {
        self.undo().await?;
        self.clean_up().await;
        self.log.save().await?;
        self.store.update(self.run.entity.id, |run| run.needs_cleanup = false).await?;
        Ok(())
    }

    /// Cleans up, and stores the run's result with its reports.
    pub(super) async fn finish(&mut self) -> Result<()> {
        self.clean_up().await;
        self.log.save().await?;
        let mut tx = self.store.begin().await?;
        let (app, mut run) = lifecycle::lock(&mut tx, self.run.entity.id).await?;
        lifecycle::finish(&mut tx, &app, &mut run, &self.final_result()).await?;
        tx.update(run.entity.id, |run| run.needs_cleanup = false).await?;
        if let Some(BranchTip(tip)) = tx.journal_entry(run.entity.id).await? {
            intake::requeue_superseded_tip(&mut tx, &app, &tip).await?;
        }
        tracing::info!(
            app = app.name, run = %run.entity.id, reason = run.reason,
            "{} {}", run.kind, run.state
        );
        tx.commit().await
    }

    fn final_result(&self) -> FinalResult {
        let mut result = self.result.clone().unwrap_or(FinalResult::SUCCEEDED);
        if !self.is_past_point_of_no_return() {
            return result;
        }
        let was_stopped = |record: &StageRecord| {
            record.state == StageState::Cancelled
                || record.reason.as_deref() == Some(schedule::STOPPED)
        };
        // A cancel that came too late to stop any stage has changed nothing.
        if self.status() == RunStatus::Stopped && !self.records.iter().any(was_stopped) {
            return FinalResult::SUCCEEDED;
        }
        result.reason = result.reason.map(|reason| format!("{reason}; the new release stays live"));
        result
    }

    fn is_past_point_of_no_return(&self) -> bool {
        self.started_stages().iter().any(|(index, stage)| {
            stage.cancel_policy(&self.plan.steps[*index]) == CancelPolicy::PointOfNoReturn
        })
    }

    /// Calls [`Stage::tidy`] for each stage that started. A failure is only logged.
    async fn clean_up(&self) {
        for (index, stage) in self.started_stages() {
            let context = self.context(index, Arc::new(ProcessLog));
            let clean_up = async {
                if let Err(error) = catch_panic(stage.tidy(&context)).await {
                    tracing::warn!("cannot clean up after the stage: {error:#}");
                }
            };
            clean_up.instrument(self.stage_span(index)).await;
        }
    }
}

async fn undo_with_retries(stage: &dyn Stage, context: &Context) -> Result<()> {
    for delay in UNDO_RETRY_DELAYS {
        if undo_once(stage, context).await.is_ok() {
            return Ok(());
        }
        tokio::time::sleep(delay).await;
    }
    undo_once(stage, context).await
}

async fn undo_once(stage: &dyn Stage, context: &Context) -> Result<()> {
    let undo = catch_panic(stage.undo(context));
    if !context.step.added {
        return undo.await;
    }
    let limit = context.step.spec.timeout.unwrap_or(UNDO_TIMEOUT);
    tokio::time::timeout(limit.0, undo).await.map_err(|_| anyhow!("timed out after {limit}"))?
}
