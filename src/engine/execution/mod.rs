//! Executes one run's stage graph. Each change of state is journalled before anything acts on it.

mod finish;
mod journal;

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tracing::{Instrument, Span, error_span};

use super::attempt::run_stage;
use super::lifecycle::{self, MAX_REASON_LENGTH};
use super::panics::catch_panic;
use super::run_log::{RunLog, StageLog};
use crate::deploy::{Fault, Services};
use crate::host::Output;
use crate::model::{
    App, FinalResult, Id, ReportState, Run, RunState, StageRecord, StageState, Timestamp, text,
};
use crate::pipeline::schedule::{self, Action, RunStatus};
use crate::pipeline::{Pipeline, PluginNames};
use crate::stages::{self, Context, Outcome, Stage, Stages};
use crate::store::{Store, is_outage, is_unavailable};

/// A run that this node is executing. Methods name a stage by its index in `plan` and `records`.
pub struct Execution {
    services: Arc<Services>,
    stages: Arc<Stages>,
    plugin_names: Arc<PluginNames>,
    store: Store,
    app: App,
    run: Run,
    plan: Pipeline,
    /// The state of each of the plan's steps, in the same order.
    records: Vec<StageRecord>,
    /// The indexes of the records that have changed since the journal was written.
    unsaved: BTreeSet<usize>,
    /// How the run ends. It is set as soon as the run is known not to succeed.
    result: Option<FinalResult>,
    log: Arc<RunLog>,
    running: JoinSet<EndedStage>,
    /// Signalled when the run is cancelled.
    cancelled: CancellationToken,
    /// Signalled when the run is cancelled, and on a failure that visitors may be seeing.
    halted: CancellationToken,
}

/// What a stage's task returns.
struct EndedStage {
    /// The stage's name. Its index may have changed while it ran, if the plan was replaced.
    name: String,
    log: Arc<StageLog>,
    outcome: Result<Outcome>,
}

impl Execution {
    /// Continues the run from its journal, until it has ended or waits for an approval.
    pub async fn execute(
        services: Arc<Services>,
        stages: Arc<Stages>,
        run: Id<Run>,
        cancelled: CancellationToken,
    ) -> Result<()> {
        let run = services.store.read().get(run).await?;
        if run.state != RunState::Running && !run.needs_cleanup {
            return Ok(());
        }
        let execution = Self::load(services, stages, run, cancelled).await?;
        // At the error level, the spans are kept whatever the log filter is.
        let app_span = error_span!("app", name = %execution.app.name);
        let run_span = error_span!(parent: &app_span, "run", id = %execution.run.entity.id);
        execution.resume().instrument(run_span).await
    }

    async fn load(
        services: Arc<Services>,
        stages: Arc<Stages>,
        run: Run,
        cancelled: CancellationToken,
    ) -> Result<Self> {
        let store = services.store.clone();
        let app = store.read().get(run.app_id).await?;
        let plan = match store.read().journal_entry(run.entity.id).await? {
            Some(plan) => plan,
            None => stages::initial_plan(&run)?,
        };
        Ok(Self {
            log: RunLog::open(&store, &run).await?,
            records: Vec::new(),
            unsaved: BTreeSet::new(),
            result: None,
            running: JoinSet::new(),
            halted: cancelled.child_token(),
            plugin_names: stages.plugin_names(&services.plugins).into(),
            services,
            stages,
            store,
            app,
            run,
            plan,
            cancelled,
        })
    }

    async fn resume(mut self) -> Result<()> {
        let log_writer = self.log.clone().save_continuously().in_current_span();
        let _log_writer = AbortOnDropHandle::new(tokio::spawn(log_writer));
        self.sync_with_journal().await?;
        if self.run.is_finished() {
            self.undo_finished_run().await
        } else {
            self.run_stages().await
        }
    }

    /// The main loop: starts the stages that are ready, and handles each as it ends.
    async fn run_stages(&mut self) -> Result<()> {
        let mut to_start = self.in_state(StageState::Running);
        for &index in &to_start {
            self.stage_log(index).note("resumed after an interruption");
        }
        if self.status() == RunStatus::Stopped {
            self.cancelled.cancel();
        } else if self.result.is_none() {
            self.rerun_lost_stages().await?;
        }
        let mut is_undone = false;
        loop {
            if self.cancelled.is_cancelled() && self.status() != RunStatus::Stopped {
                self.result = self.store.read().journal_entry(self.run.entity.id).await?;
            }
            // The run is undone before any `on failure` stage starts, so that visitors get the
            // old release back first.
            let is_idle = self.running.is_empty() && to_start.is_empty();
            if self.result.is_some() && !is_undone && is_idle {
                self.write_journal().await?;
                self.undo().await?;
                is_undone = true;
                if self.status() == RunStatus::Failed {
                    self.rerun_lost_stages().await?;
                }
            }
            if self.result.is_none() || is_undone {
                to_start.extend(self.schedule());
            }
            self.write_journal().await?;
            for index in to_start.drain(..) {
                self.start_stage(index).await?;
            }
            if let Some(ended) = self.running.join_next().await {
                self.record_outcome(ended?).await?;
                continue;
            }
            let waiting = self.in_state(StageState::Waiting).len();
            if waiting == 0 {
                return self.finish().await;
            }
            self.log.save().await?;
            if lifecycle::wait_for_approval(&self.store, self.run.entity.id, waiting).await? {
                return Ok(());
            }
            self.sync_with_journal().await?;
        }
    }

    /// Runs again the stages whose output is on another node.
    async fn rerun_lost_stages(&mut self) -> Result<()> {
        for index in self.in_state(StageState::Succeeded) {
            let Some(stage) = self.stage(index) else { continue };
            let log = self.stage_log(index);
            let context = self.context(index, log.clone());
            let span = self.stage_span(index);
            let outcome = match catch_panic(stage.is_lost(&context)).await {
                Ok(false) => continue,
                Ok(true) => {
                    log.note("the stage's output is not on this node, so the stage runs again");
                    run_stage(&*stage, &context, &log).instrument(span).await
                }
                Err(error) if is_unavailable(&error) => return Err(error),
                Err(error) => Err(error),
            };
            if outcome.is_err() {
                let name = self.records[index].name.clone();
                return self.record_outcome(EndedStage { name, log, outcome }).await;
            }
        }
        Ok(())
    }

    /// Marks as running or skipped every stage that the scheduler allows, and returns those to
    /// start.
    fn schedule(&mut self) -> Vec<usize> {
        let mut to_start = Vec::new();
        loop {
            let states: Vec<_> = self.records.iter().map(|record| record.state).collect();
            match schedule::next(&self.plan, &states, self.status()) {
                Some((index, Action::Start)) => {
                    self.set_state(index, StageState::Running, None);
                    to_start.push(index);
                }
                Some((index, Action::Skip(reason))) => {
                    if self.result.is_none() {
                        self.stage_log(index).note(&format!("skipped: {reason}"));
                    }
                    self.set_state(index, StageState::Skipped, Some(reason));
                }
                None => return to_start,
            }
        }
    }

    async fn start_stage(&mut self, index: usize) -> Result<()> {
        self.log.refresh_mask().await?;
        let name = self.records[index].name.clone();
        let log = self.stage_log(index);
        let context = self.context(index, log.clone());
        let stage = self
            .stage(index)
            .with_context(|| format!("this Cutover has no `{}` stage", context.step.uses));
        let task = async move {
            let outcome = match stage {
                Ok(stage) => run_stage(&*stage, &context, &log).await,
                Err(error) => Err(error),
            };
            EndedStage { name, log, outcome }
        };
        self.running.spawn(self.store.while_member(task.instrument(self.stage_span(index))));
        Ok(())
    }

    /// Sets the state of a stage that has ended, and the run's result if the stage decides it.
    async fn record_outcome(&mut self, ended: EndedStage) -> Result<()> {
        if let Ok(Outcome::Plan(plan)) = &ended.outcome {
            self.replace_plan(Pipeline::clone(plan)).await?;
        }
        let index = self
            .records
            .iter()
            .position(|record| record.name == ended.name)
            .with_context(|| format!("the stage {} is no longer in the plan", ended.name))?;
        let now = Timestamp::now();
        let seconds = now.since(self.records[index].started_at.unwrap_or(now)).as_secs_f32();
        let (state, reason) = match ended.outcome {
            Ok(Outcome::Done | Outcome::Plan(_)) => (StageState::Succeeded, None),
            Ok(Outcome::Skipped(reason)) => (StageState::Skipped, Some(reason)),
            Ok(Outcome::AwaitApproval) => {
                (StageState::Waiting, Some(format!("run `cutover approve {}`", self.run.entity.id)))
            }
            Ok(Outcome::End(result)) => {
                (StageState::Cancelled, self.result.get_or_insert(result).reason.clone())
            }
            Ok(Outcome::Interrupted) => (StageState::Cancelled, None),
            Err(error) if is_outage(&error) => return Err(error),
            Err(error) => (StageState::Failed, Some(self.record_failure(index, &error))),
        };
        ended.log.note(&match &reason {
            Some(reason) => format!("{state}: {reason}"),
            None => format!("{state} in {seconds:.2}s"),
        });
        self.stage_span(index).in_scope(|| tracing::debug!(seconds, reason, "{state}"));
        self.set_state(index, state, reason);
        // Until a wave has begun, the other stages are left to finish and report what they find.
        let is_in_wave = |(index, _): &(usize, _)| self.plan.steps[*index].wave.is_some();
        if self.result.is_some() && self.started_stages().iter().any(is_in_wave) {
            self.halted.cancel();
        }
        Ok(())
    }

    /// Fails the run with a stage's error, unless the stage is allowed to fail. Returns the reason
    /// to show for the stage.
    fn record_failure(&mut self, index: usize, error: &anyhow::Error) -> String {
        let reason = text::shorten(&self.log.masked(&format!("{error:#}")), MAX_REASON_LENGTH);
        let step = &self.plan.steps[index];
        if step.spec.allow_failure {
            return format!("{reason} (allowed to fail)");
        }
        let report = if error.is::<Fault>() { ReportState::Failure } else { ReportState::Error };
        self.result.get_or_insert(FinalResult::failed(report, format!("{}: {reason}", step.name)));
        reason
    }

    fn status(&self) -> RunStatus {
        match self.result.as_ref().map(|result| result.state) {
            None => RunStatus::Passing,
            Some(RunState::Failed) => RunStatus::Failed,
            Some(_) => RunStatus::Stopped,
        }
    }

    fn set_state(&mut self, index: usize, state: StageState, reason: Option<String>) {
        self.records[index].set_state(state, reason);
        self.unsaved.insert(index);
    }

    fn in_state(&self, state: StageState) -> Vec<usize> {
        (0..self.records.len()).filter(|&index| self.records[index].state == state).collect()
    }

    /// The stages that have started, whether or not they have ended, the last first.
    fn started_stages(&self) -> Vec<(usize, Arc<dyn Stage>)> {
        (0..self.records.len())
            .rev()
            .filter(|&index| self.records[index].started_at.is_some())
            .filter_map(|index| Some((index, self.stage(index)?)))
            .collect()
    }

    /// The stage's implementation. `None` if it came from an extension that is no longer loaded.
    fn stage(&self, index: usize) -> Option<Arc<dyn Stage>> {
        self.stages.get(&self.plan.steps[index].uses)
    }

    fn stage_log(&self, index: usize) -> Arc<StageLog> {
        self.log.stage(&self.records[index].name)
    }

    fn stage_span(&self, index: usize) -> Span {
        error_span!("stage", name = %self.records[index].name)
    }

    fn context(&self, index: usize, out: Arc<dyn Output>) -> Context {
        let step = self.plan.steps[index].clone();
        // A stage that runs after a failure must not be stopped by that failure.
        let cancelled = if step.runs_after_failure() { &self.cancelled } else { &self.halted };
        Context {
            services: self.services.clone(),
            plugin_names: self.plugin_names.clone(),
            run: self.run.clone(),
            app: self.app.clone(),
            step,
            out,
            cancelled: cancelled.clone(),
        }
    }
}
