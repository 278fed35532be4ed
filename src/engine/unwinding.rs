//! The end of a run: undoing what it did if it is not to succeed, tidying up, and the last word.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};

use super::execution::Execution;
use super::panics::caught;
use super::{intake, lifecycle};
use crate::deploy::journal::BranchTip;
use crate::host::ProcessLog;
use crate::model::{FinalResult, Period, StageRecord, StageState};
use crate::pipeline::schedule::{self, RunStatus};
use crate::stages::{CancelPolicy, Context, Stage};
use crate::store::is_outage;

/// The waits before an undo that failed is tried again.
const UNDO_PAUSES: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(1)];
/// For an added stage that sets no `timeout`. Cutover's own stages bound their waits themselves.
const UNDO_TIMEOUT: Period = Period::seconds(600);

async fn undo_once(stage: &dyn Stage, context: &Context) -> Result<()> {
    let undo = caught(stage.undo(context));
    if !context.step.added {
        return undo.await;
    }
    let limit = context.step.spec.timeout.unwrap_or(UNDO_TIMEOUT);
    tokio::time::timeout(limit.0, undo).await.map_err(|_| anyhow!("timed out after {limit}"))?
}

impl Execution {
    /// The stages that have begun, the last first.
    pub(super) fn begun(&self) -> Vec<(usize, Arc<dyn Stage>)> {
        let begun =
            (0..self.records.len()).rev().filter(|&index| self.records[index].started_at.is_some());
        begun.filter_map(|index| Some((index, self.stage(index)?))).collect()
    }

    fn is_past_return(&self) -> bool {
        self.begun().iter().any(|(index, stage)| {
            stage.cancel_policy(&self.plan.steps[*index]) == CancelPolicy::PointOfNoReturn
        })
    }

    /// Each undo is journalled: repeating an early one after a later one would redo part of the run.
    pub(super) async fn undo(&mut self) -> Result<()> {
        let begun = if self.is_past_return() { Vec::new() } else { self.begun() };
        for (index, stage) in begun {
            if self.records[index].undone {
                continue;
            }
            let log = self.log.stage(&self.records[index].name);
            let context = self.context(index, log.clone());
            let mut undone = undo_once(&*stage, &context).await;
            for pause in UNDO_PAUSES {
                if undone.is_err() {
                    tokio::time::sleep(pause).await;
                    undone = undo_once(&*stage, &context).await;
                }
            }
            if let Err(error) = undone {
                if is_outage(&error) {
                    return Err(error);
                }
                // Earlier stages stay as they are: what could not be undone may rest on them.
                log.conclude(&format!("warning: cannot undo this stage: {error:#}"));
                break;
            }
            if self.plan.steps[index].wave.is_some() {
                self.records[index] = self
                    .store
                    .update(self.records[index].entity.id, |record| record.undone = true)
                    .await?;
            }
        }
        Ok(())
    }

    pub(super) async fn tidy(&self) {
        for (index, stage) in self.begun() {
            if let Err(error) = caught(stage.tidy(&self.context(index, Arc::new(ProcessLog)))).await
            {
                tracing::warn!(
                    "cannot tidy up after {} of {}: {error:#}",
                    self.records[index].name,
                    self.run.entity.id
                );
            }
        }
    }

    pub(super) async fn finish(&mut self) -> Result<()> {
        self.tidy().await;
        self.log.save().await?;
        let mut ending = self.ending.clone().unwrap_or(FinalResult::SUCCEEDED);
        if self.is_past_return() {
            let was_cut = |record: &StageRecord| {
                record.state == StageState::Cancelled
                    || record.reason.as_deref() == Some(schedule::STOPPED)
            };
            if self.course() == RunStatus::Stopped && !self.records.iter().any(was_cut) {
                ending = FinalResult::SUCCEEDED;
            }
            ending.reason =
                ending.reason.map(|reason| format!("{reason}; the new release stays live"));
        }
        let mut tx = self.store.begin().await?;
        let (app, mut run) = lifecycle::lock(&mut tx, self.run.entity.id).await?;
        lifecycle::conclude(&mut tx, &app, &mut run, &ending).await?;
        tx.update(run.entity.id, |run| run.needs_cleanup = false).await?;
        if let Some(BranchTip(tip)) = tx.journal_entry(run.entity.id).await? {
            intake::restore_tip(&mut tx, &app, &tip).await?;
        }
        tracing::info!(app = app.name, run = %run.entity.id, reason = run.reason, "{} {}", run.kind, run.state);
        tx.commit().await
    }
}
