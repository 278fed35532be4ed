//! Carries one run through its graph. Each change is in the journal before anything follows from it.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::attempt::{self, End};
use super::panics::caught;
use super::run_log::{RunLog, StageLog};
use super::{lifecycle, reports};
use crate::deploy::{Fault, Services};
use crate::host::Output;
use crate::model::{
    App, FinalResult, Id, ReportState, Run, RunState, StageRecord, StageState, Timestamp, Trigger,
    text,
};
use crate::pipeline::schedule::{self, Action, RunStatus};
use crate::pipeline::{Pipeline, PluginNames, Scope};
use crate::stages::{self, Context, Outcome, Stage, Stages};
use crate::store::{Store, is_outage, is_unavailable};

pub(super) const LONGEST_REASON: usize = 1000;

pub struct Execution {
    services: Arc<Services>,
    stages: Arc<Stages>,
    plugin_names: Arc<PluginNames>,
    pub(super) store: Store,
    app: App,
    pub(super) run: Run,
    pub(super) plan: Pipeline,
    /// In the order of the plan's steps.
    pub(super) records: Vec<StageRecord>,
    /// The records that have changed since the journal was written.
    unsaved: BTreeSet<usize>,
    /// Set once the run is known not to succeed.
    pub(super) ending: Option<FinalResult>,
    pub(super) log: Arc<RunLog>,
    /// By name, as a stage's place in the plan can change while it runs.
    running: JoinSet<(String, Arc<StageLog>, End)>,
    cancelled: CancellationToken,
    /// Set by a cancel, and by a failure that visitors may be seeing.
    halted: CancellationToken,
}

impl Execution {
    /// Takes the run from wherever its journal stands until it has ended or is parked.
    pub async fn carry_out(
        services: Arc<Services>,
        stages: Arc<Stages>,
        run: Id<Run>,
        cancelled: CancellationToken,
    ) -> Result<()> {
        let store = services.store.clone();
        let run = store.read().get(run).await?;
        if run.state != RunState::Running && !run.needs_cleanup {
            return Ok(());
        }
        let mut execution = Self {
            app: store.read().get(run.app_id).await?,
            plan: match store.read().journal_entry(run.entity.id).await? {
                Some(plan) => plan,
                None => stages::initial_plan(&run)?,
            },
            log: RunLog::open(&store, &run).await?,
            records: Vec::new(),
            unsaved: BTreeSet::new(),
            ending: None,
            running: JoinSet::new(),
            halted: cancelled.child_token(),
            plugin_names: stages.plugin_names(&services.plugins).into(),
            services,
            stages,
            store,
            run,
            cancelled,
        };
        let _saving = AbortOnDropHandle::new(tokio::spawn(execution.log.clone().keep_saving()));
        execution.read_journal().await?;
        if execution.run.is_finished() {
            // It was ended while it waited for an approval, when nothing was there to undo it.
            execution.undo().await?;
            execution.tidy().await;
            execution.log.save().await?;
            return execution
                .store
                .update(execution.run.entity.id, |run| run.needs_cleanup = false)
                .await
                .map(drop);
        }
        execution.drive().await
    }

    /// Stores the plan, and gives each of its steps a record: the one it has, or a new one.
    async fn read_journal(&mut self) -> Result<()> {
        let mut tx = self.store.begin().await?;
        tx.put_journal_entry(&self.run, &self.plan).await?;
        self.ending = tx.journal_entry(self.run.entity.id).await?;
        let stored: Vec<StageRecord> = tx.owned(self.run.entity.id).await?;
        self.records.clear();
        let (mut added, mut moved) = (Vec::new(), Vec::new());
        for (step, position) in self.plan.steps.iter().zip(0..) {
            let known = stored.iter().find(|record| record.name == step.name);
            let record = known
                .cloned()
                .unwrap_or_else(|| StageRecord::new(&self.run, &step.name, step.added));
            let record = StageRecord { position, needs: step.needs.clone(), ..record };
            match known {
                None => added.push(record.clone()),
                Some(known) if *known != record => moved.push(record.clone()),
                Some(_) => {}
            }
            self.records.push(record);
        }
        tx.insert_all(&added).await?;
        tx.save_all(&mut moved).await?;
        tx.commit().await
    }

    async fn drive(&mut self) -> Result<()> {
        let mut to_start = self.in_state(StageState::Running);
        for &index in &to_start {
            self.log
                .stage(&self.records[index].name)
                .conclude("taken up again after an interruption");
        }
        if self.course() == RunStatus::Stopped {
            self.cancelled.cancel();
        } else if self.ending.is_none() {
            self.restore().await?;
        }
        let mut undone = false;
        loop {
            if self.cancelled.is_cancelled() && self.course() != RunStatus::Stopped {
                self.ending = self.store.read().journal_entry(self.run.entity.id).await?;
            }
            // Visitors come first: what was done is taken back before any `on failure` stage runs.
            if self.ending.is_some() && !undone && self.running.is_empty() && to_start.is_empty() {
                self.write_journal().await?;
                self.undo().await?;
                undone = true;
                if self.course() == RunStatus::Failed {
                    self.restore().await?;
                }
            }
            if self.ending.is_none() || undone {
                to_start.extend(self.advance());
            }
            self.write_journal().await?;
            for index in to_start.drain(..) {
                self.start(index).await?;
            }
            if let Some(ended) = self.running.join_next().await {
                let (name, log, end) = ended?;
                self.settle(&name, &log, end).await?;
                continue;
            }
            let waiting = self.in_state(StageState::Waiting).len();
            if waiting == 0 {
                return self.finish().await;
            }
            self.log.save().await?;
            if lifecycle::park(&self.store, self.run.entity.id, waiting).await? {
                return Ok(());
            }
            self.read_journal().await?;
        }
    }

    /// Runs again the stages whose results stayed behind on another node.
    async fn restore(&mut self) -> Result<()> {
        for index in self.in_state(StageState::Succeeded) {
            let (name, Some(stage)) = (self.records[index].name.clone(), self.stage(index)) else {
                continue;
            };
            let log = self.log.stage(&name);
            let context = self.context(index, log.clone());
            let is_lost = match caught(stage.is_lost(&context)).await {
                Ok(is_lost) => is_lost,
                Err(error) if is_unavailable(&error) => return Err(error),
                Err(error) => return self.settle(&name, &log, End::Failed(error)).await,
            };
            if is_lost {
                log.conclude("its result is not on this node, so it is run again");
                if let end @ End::Failed(_) = attempt::perform(stage, context, log.clone()).await {
                    return self.settle(&name, &log, end).await;
                }
            }
        }
        Ok(())
    }

    fn in_state(&self, state: StageState) -> Vec<usize> {
        (0..self.records.len()).filter(|&index| self.records[index].state == state).collect()
    }

    pub(super) fn course(&self) -> RunStatus {
        match self.ending.as_ref().map(|ending| ending.state) {
            None => RunStatus::Passing,
            Some(RunState::Failed) => RunStatus::Failed,
            Some(_) => RunStatus::Stopped,
        }
    }

    fn enter(&mut self, index: usize, state: StageState, reason: Option<String>) {
        self.records[index].set_state(state, reason);
        self.unsaved.insert(index);
    }

    /// Makes every move that the schedule allows, and returns the stages to start.
    fn advance(&mut self) -> Vec<usize> {
        let mut to_start = Vec::new();
        loop {
            let states: Vec<_> = self.records.iter().map(|record| record.state).collect();
            match schedule::next(&self.plan, &states, self.course()) {
                Some((index, Action::Start)) => {
                    self.enter(index, StageState::Running, None);
                    to_start.push(index);
                }
                Some((index, Action::Skip(why))) => {
                    if self.ending.is_none() {
                        self.log
                            .stage(&self.records[index].name)
                            .conclude(&format!("skipped: {why}"));
                    }
                    self.enter(index, StageState::Skipped, Some(why));
                }
                None => return to_start,
            }
        }
    }

    async fn write_journal(&mut self) -> Result<()> {
        if self.unsaved.is_empty() {
            return Ok(());
        }
        let mut tx = self.store.begin().await?;
        (self.app, self.run) = lifecycle::lock(&mut tx, self.run.entity.id).await?;
        // An ending that is already there may be a cancel that has only just come.
        if let Some(ending) = &self.ending
            && tx.journal_entry::<FinalResult>(self.run.entity.id).await?.is_none()
        {
            tx.put_journal_entry(&self.run, ending).await?;
        }
        let unsaved = std::mem::take(&mut self.unsaved);
        tx.save_all(
            &mut unsaved.iter().map(|&index| self.records[index].clone()).collect::<Vec<_>>(),
        )
        .await?;
        for index in unsaved {
            let record = &self.records[index];
            reports::of_stage(&mut tx, &self.app, &self.run, record).await?;
            let step = &self.plan.steps[index];
            if step.added
                && step.wave.is_none()
                && step.skip.is_some()
                && record.reason == step.skip
            {
                reports::of_unwanted_stage(&mut tx, &self.app, &self.run, record).await?;
            }
            if record.state == StageState::Running && step.scope == Scope::Server {
                reports::of_deploying(&mut tx, &self.app, &self.run).await?;
            }
        }
        tx.commit().await
    }

    pub(super) fn stage(&self, index: usize) -> Option<Arc<dyn Stage>> {
        self.stages.get(&self.plan.steps[index].uses)
    }

    pub(super) fn context(&self, index: usize, out: Arc<dyn Output>) -> Context {
        let (services, step) = (self.services.clone(), self.plan.steps[index].clone());
        // A stage that is there for failures gives way only to a cancel.
        let cancelled =
            if step.runs_after_failure() { &self.cancelled } else { &self.halted }.clone();
        Context {
            services,
            plugin_names: self.plugin_names.clone(),
            run: self.run.clone(),
            app: self.app.clone(),
            step,
            out,
            cancelled,
        }
    }

    async fn start(&mut self, index: usize) -> Result<()> {
        self.log.refresh_mask().await?;
        let log = self.log.stage(&self.records[index].name);
        let (context, name) = (self.context(index, log.clone()), self.records[index].name.clone());
        let stage = self
            .stage(index)
            .with_context(|| format!("this Cutover has no `{}` stage", context.step.uses));
        self.running.spawn(self.store.while_member(async move {
            match stage {
                Ok(stage) => (name, log.clone(), attempt::perform(stage, context, log).await),
                Err(error) => (name, log, End::Failed(error)),
            }
        }));
        Ok(())
    }

    async fn settle(&mut self, name: &str, log: &StageLog, end: End) -> Result<()> {
        if let End::Finished(Outcome::Plan(plan)) = &end {
            self.adopt(Pipeline::clone(plan)).await?;
        }
        let index = self
            .records
            .iter()
            .position(|record| record.name == name)
            .context("a stage has left the plan")?;
        let took = Timestamp::now()
            .since(self.records[index].started_at.unwrap_or(Timestamp::now()))
            .as_secs_f32();
        let (state, reason) = match end {
            End::Finished(Outcome::Done | Outcome::Plan(_)) => (StageState::Succeeded, None),
            End::Finished(Outcome::Skipped(why)) => (StageState::Skipped, Some(why)),
            End::Finished(Outcome::AwaitApproval) => {
                (StageState::Waiting, Some(format!("run `cutover approve {}`", self.run.entity.id)))
            }
            End::Finished(Outcome::End(ending)) => {
                (StageState::Cancelled, self.ending.get_or_insert(ending).reason.clone())
            }
            End::Failed(error) if is_outage(&error) => return Err(error),
            End::Failed(error) => (StageState::Failed, Some(self.fail(index, &error))),
            End::Finished(Outcome::Interrupted) => (StageState::Cancelled, None),
        };
        log.conclude(&reason.as_ref().map_or_else(
            || format!("{state} in {took:.2}s"),
            |reason| format!("{state}: {reason}"),
        ));
        self.enter(index, state, reason);
        // Until a server is touched, other stages may as well finish and say what they find.
        if self.ending.is_some()
            && self.begun().iter().any(|(index, _)| self.plan.steps[*index].wave.is_some())
        {
            self.halted.cancel();
        }
        Ok(())
    }

    /// Takes a stage's error as the run's, unless it is allowed to fail. Returns the error in words.
    fn fail(&mut self, index: usize, error: &anyhow::Error) -> String {
        let reason = text::shorten(&self.log.masked(&format!("{error:#}")), LONGEST_REASON);
        let step = &self.plan.steps[index];
        if step.spec.allow_failure {
            return format!("{reason} (allowed to fail)");
        }
        let report = if error.is::<Fault>() { ReportState::Failure } else { ReportState::Error };
        self.ending.get_or_insert(FinalResult::failed(report, format!("{}: {reason}", step.name)));
        reason
    }

    /// Takes a plan that has all the stages of the one so far.
    async fn adopt(&mut self, plan: Pipeline) -> Result<()> {
        let was_opening = std::mem::replace(&mut self.plan, plan).steps.len() == 1;
        self.read_journal().await?;
        if !was_opening {
            return Ok(());
        }
        // Older runs of the ref that wait for approval must not be approved over this one.
        let mut tx = self.store.begin().await?;
        (self.app, self.run) = lifecycle::lock(&mut tx, self.run.entity.id).await?;
        // A run that was started by hand has had no commit to report on until now.
        if self.run.event == Trigger::Manual {
            reports::of_run(&mut tx, &self.app, &self.run, ReportState::Queued, "running").await?;
        }
        if let Some(commit) = &self.run.commit_sha {
            for older in tx.unapproved_before(&self.run).await? {
                lifecycle::drop_waiting(
                    &mut tx,
                    &self.app,
                    older.entity.id,
                    &FinalResult::superseded_by(commit),
                )
                .await?;
            }
        }
        tx.commit().await
    }
}
