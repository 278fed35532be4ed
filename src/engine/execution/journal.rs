//! Reads and writes a run's plan and the states of its stages.

use anyhow::Result;

use super::Execution;
use crate::engine::{lifecycle, reports};
use crate::model::{FinalResult, ReportState, StageRecord, StageState, Trigger};
use crate::pipeline::{Pipeline, Scope};
use crate::store::Tx;

impl Execution {
    /// Stores the plan, and loads the record of each of its steps, adding those that are missing.
    pub(super) async fn sync_with_journal(&mut self) -> Result<()> {
        let mut tx = self.store.begin().await?;
        tx.put_journal_entry(&self.run, &self.plan).await?;
        self.result = tx.journal_entry(self.run.entity.id).await?;
        let stored: Vec<StageRecord> = tx.owned(self.run.entity.id).await?;
        self.records.clear();
        let mut added = Vec::new();
        let mut changed = Vec::new();
        for (step, position) in self.plan.steps.iter().zip(0..) {
            let existing = stored.iter().find(|record| record.name == step.name);
            let record = existing
                .cloned()
                .unwrap_or_else(|| StageRecord::new(&self.run, &step.name, step.added));
            let record = StageRecord { position, needs: step.needs.clone(), ..record };
            match existing {
                None => added.push(record.clone()),
                Some(existing) if *existing != record => changed.push(record.clone()),
                Some(_) => {}
            }
            self.records.push(record);
        }
        tx.insert_all(&added).await?;
        tx.save_all(&mut changed).await?;
        tx.commit().await
    }

    /// Saves the records that have changed, with their reports to the forge, in one transaction.
    pub(super) async fn write_journal(&mut self) -> Result<()> {
        if self.unsaved.is_empty() {
            return Ok(());
        }
        let mut tx = self.store.begin().await?;
        (self.app, self.run) = lifecycle::lock(&mut tx, self.run.entity.id).await?;
        // A result that is already stored is kept: it may be a cancel that has only just arrived.
        if let Some(result) = &self.result
            && tx.journal_entry::<FinalResult>(self.run.entity.id).await?.is_none()
        {
            tx.put_journal_entry(&self.run, result).await?;
        }
        let unsaved = std::mem::take(&mut self.unsaved);
        let mut records: Vec<_> =
            unsaved.iter().map(|&index| self.records[index].clone()).collect();
        tx.save_all(&mut records).await?;
        for index in unsaved {
            self.report_stage(&mut tx, index).await?;
        }
        tx.commit().await
    }

    async fn report_stage(&self, tx: &mut Tx, index: usize) -> Result<()> {
        let record = &self.records[index];
        let step = &self.plan.steps[index];
        reports::stage_status(tx, &self.app, &self.run, record).await?;
        let is_skipped_by_condition = step.skip.is_some() && record.reason == step.skip;
        if step.added && step.wave.is_none() && is_skipped_by_condition {
            reports::skipped_stage_status(tx, &self.app, &self.run, record).await?;
        }
        if record.state == StageState::Running && step.scope == Scope::Server {
            reports::deployment_started(tx, &self.app, &self.run).await?;
        }
        Ok(())
    }

    /// Switches to a plan that a stage has returned. It must include every stage of the old plan.
    pub(super) async fn replace_plan(&mut self, plan: Pipeline) -> Result<()> {
        let old_plan = std::mem::replace(&mut self.plan, plan);
        self.sync_with_journal().await?;
        if old_plan.is_root_only() {
            self.commit_accepted().await?;
        }
        Ok(())
    }

    /// Records what follows once the run's commit is known and is to be deployed or checked.
    async fn commit_accepted(&mut self) -> Result<()> {
        let mut tx = self.store.begin().await?;
        (self.app, self.run) = lifecycle::lock(&mut tx, self.run.entity.id).await?;
        // A run that was started by hand has had no commit to report on until now.
        if self.run.event == Trigger::Manual {
            reports::run_status(&mut tx, &self.app, &self.run, ReportState::Queued, "running")
                .await?;
        }
        // Older runs of the ref that wait for approval must not be approved over this one.
        if let Some(commit) = &self.run.commit_sha {
            let superseded = FinalResult::superseded_by(commit);
            for older in tx.unapproved_before(&self.run).await? {
                lifecycle::finish_if_pending(&mut tx, &self.app, older.entity.id, &superseded)
                    .await?;
            }
        }
        tx.commit().await
    }
}
