//! Stages and strategies that misbehave, and runs that fail outside any stage.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use async_trait::async_trait;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::fixture;
use crate::deploy::{Plugins, Services};
use crate::engine::{self, Engine, intake, lifecycle};
use crate::model::*;
use crate::pipeline::Kind;
use crate::stages::{Context, Outcome, Stage};
use crate::store::{Database, Store};
use crate::strategy::{self, Wave};
use crate::testing::{self, Fake, World};

const WAIT_TIMEOUT: Duration = Duration::from_secs(40);
const CORRUPT_THE_PLAN: &str = "UPDATE facts SET value = '{' WHERE name = 'plan'";

/// A pipeline that runs a [`Ticket`] stage with these faults, and then waits for approval.
fn ticket_then_approval(faults: &str) -> String {
    format!(
        "stages:
  ticket: {{uses: ticket, timeout: 2s, with: {{faults: {faults}}}, before: sign-off}}
  sign-off: {{uses: approve, before: upload}}"
    )
}

/// An extension's stage that records each call. Its option `faults` lists how it misbehaves, as in
/// `run-fails undo-hangs abandon-panics`.
struct Ticket {
    calls: Arc<Mutex<Vec<&'static str>>>,
}

impl Ticket {
    async fn call(&self, method: &'static str, context: &Context) -> Result<()> {
        self.calls.lock().unwrap().push(method);
        let faults = context.option("faults").unwrap();
        let has_fault = |fault: &str| faults.contains(&format!("{method}-{fault}"));
        if has_fault("panics") {
            panic!("{method} went wrong");
        } else if has_fault("hangs") {
            std::future::pending::<()>().await;
        } else if has_fault("fails") {
            bail!("{method} failed");
        }
        Ok(())
    }
}

#[async_trait]
impl Stage for Ticket {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        self.call("run", context).await?;
        Ok(Outcome::Done)
    }

    async fn undo(&self, context: &Context) -> Result<()> {
        self.call("undo", context).await
    }

    async fn abandon(&self, context: &Context) -> Result<()> {
        self.call("abandon", context).await
    }

    async fn tidy(&self, context: &Context) -> Result<()> {
        self.call("tidy", context).await
    }
}

/// A strategy that pauses while the new instances are up and have no traffic.
fn dark_launch(change: &strategy::Change) -> Vec<Wave> {
    let dark = Wave { hold: true, ..Wave::new(change.wanted, change.live, &[]) };
    vec![dark, Wave::new(&[], change.wanted, change.live)]
}

/// A running engine with one app, the stage `ticket` and the strategy `dark`.
struct Harness {
    store: Store,
    app: App,
    world: Arc<Mutex<World>>,
    ticket_calls: Arc<Mutex<Vec<&'static str>>>,
    _engine: AbortOnDropHandle<()>,
    _dir: tempfile::TempDir,
}

impl Harness {
    async fn new(pipeline: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let store = testing::open_store(dir.path()).await;
        let app = fixture::add_app(&store).await;
        let world = Arc::<Mutex<World>>::default();
        let fake = Fake { pipeline: pipeline.into(), ..Fake::new(world.clone()) };

        let ticket_calls = Arc::<Mutex<Vec<_>>>::default();
        let mut stages = fake.stages();
        stages.register(Kind::of_extension("ticket"), Ticket { calls: ticket_calls.clone() });
        let mut plugins = Plugins::built_in();
        plugins.strategies.insert("dark", Arc::new(dark_launch));

        let services = Services::new(store.clone(), Arc::new(fake), plugins, dir.path(), "", "");
        let engine = Engine::new(Arc::new(services), stages);
        let engine = AbortOnDropHandle::new(tokio::spawn(engine.work(CancellationToken::new())));
        Self { store, app, world, ticket_calls, _engine: engine, _dir: dir }
    }

    /// Starts an engine, and waits until a run of a well-behaved [`Ticket`] awaits approval.
    async fn with_run_awaiting_approval() -> (Self, Id<Run>) {
        let harness = Self::new(&ticket_then_approval("none")).await;
        let run = harness.queue().await;
        harness.wait_until(run, |run| run.awaiting_approval).await;
        (harness, run)
    }

    async fn queue(&self) -> Id<Run> {
        let run =
            Run { git_ref: Some(self.app.branch_ref()), ..Run::new(&self.app, RunKind::Deploy) };
        fixture::queue(&self.store, run).await
    }

    async fn wait_until(&self, id: Id<Run>, condition: impl Fn(&Run) -> bool) -> Run {
        let started = Instant::now();
        loop {
            let run = self.store.read().get(id).await.unwrap();
            if condition(&run) {
                return run;
            }
            assert!(started.elapsed() < WAIT_TIMEOUT, "gave up waiting: {run:?}");
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Waits until the run has ended in `state` and been cleaned up, and returns its reason.
    async fn ends(&self, id: Id<Run>, state: RunState) -> String {
        let run = self.wait_until(id, |run| run.is_finished() && !run.needs_cleanup).await;
        assert_eq!(run.state, state, "{:?}", run.reason);
        run.reason.unwrap_or_default()
    }

    /// Waits until the run has been cancelled, and asserts that its [`Ticket`] was undone.
    async fn is_cancelled_and_undone(&self, id: Id<Run>) {
        self.ends(id, RunState::Cancelled).await;
        assert_eq!(self.ticket_calls(), "run undo tidy");
    }

    async fn log(&self, id: Id<Run>) -> String {
        let lines = self.store.read().log_after(id, 0).await.unwrap();
        lines.iter().map(|line| format!("{line}\n")).collect()
    }

    async fn sql(&self, statement: &'static str) {
        Database(self.store.clone()).query(statement, &[]).await.unwrap();
    }

    fn ticket_calls(&self) -> String {
        self.ticket_calls.lock().unwrap().join(" ")
    }

    fn world(&self) -> World {
        self.world.lock().unwrap().clone()
    }
}

#[tokio::test]
async fn a_run_that_is_cancelled_while_it_awaits_approval_is_undone() {
    let (harness, run) = Harness::with_run_awaiting_approval().await;
    engine::cancel(&harness.store, run).await.unwrap();
    harness.is_cancelled_and_undone(run).await;
}

#[tokio::test]
async fn a_run_that_is_superseded_while_it_awaits_approval_is_undone() {
    let (harness, run) = Harness::with_run_awaiting_approval().await;
    let superseded = FinalResult::superseded_by(&"a".repeat(40).parse().unwrap());
    let mut tx = harness.store.begin().await.unwrap();
    lifecycle::finish_if_pending(&mut tx, &harness.app, run, &superseded).await.unwrap();
    tx.commit().await.unwrap();
    harness.is_cancelled_and_undone(run).await;
}

#[tokio::test]
async fn a_run_whose_pull_request_closes_while_it_awaits_approval_is_undone() {
    let (harness, run) = Harness::with_run_awaiting_approval().await;
    let mut tx = harness.store.begin().await.unwrap();
    intake::cancel_pending(&mut tx, &harness.app, None, "closed").await.unwrap();
    tx.commit().await.unwrap();
    harness.is_cancelled_and_undone(run).await;
}

#[tokio::test]
async fn a_panic_in_any_method_of_a_stage_ends_the_run_and_is_logged() {
    for method in ["run", "abandon", "undo", "tidy"] {
        let pipeline = ticket_then_approval(&format!("run-fails {method}-panics"));
        let harness = Harness::new(&pipeline).await;
        let run = harness.queue().await;
        let reason = harness.ends(run, RunState::Failed).await;
        assert!(reason.starts_with("ticket: "), "{method}: {reason}");
        let calls = harness.ticket_calls();
        assert!(calls.starts_with("run abandon undo") && calls.ends_with("undo tidy"), "{calls}");
        let log = harness.log(run).await;
        assert!(method == "tidy" || log.contains(&format!("{method} went wrong")), "{log}");
    }
}

#[tokio::test]
async fn an_undo_that_hangs_times_out() {
    let harness = Harness::new(&ticket_then_approval("run-fails undo-hangs")).await;
    let run = harness.queue().await;
    harness.ends(run, RunState::Failed).await;
    assert!(harness.log(run).await.contains("cannot undo this stage: timed out after 2s"));
}

#[tokio::test]
async fn a_run_whose_journal_cannot_be_read_fails_and_frees_the_queue() {
    let (harness, run) = Harness::with_run_awaiting_approval().await;
    harness.sql(CORRUPT_THE_PLAN).await;
    engine::approve(&harness.store, run).await.unwrap();
    let next = harness.queue().await;
    let reason = harness.ends(run, RunState::Failed).await;
    assert!(reason.contains("cannot read the plan") && reason.contains("not undone"), "{reason}");
    harness.wait_until(next, |run| run.awaiting_approval).await;
}

#[tokio::test]
async fn a_cancelled_run_whose_journal_cannot_be_read_finishes_its_clean_up() {
    let (harness, run) = Harness::with_run_awaiting_approval().await;
    harness.sql(CORRUPT_THE_PLAN).await;
    engine::cancel(&harness.store, run).await.unwrap();
    harness.ends(run, RunState::Cancelled).await;
}

#[tokio::test]
async fn a_run_that_keeps_failing_outside_a_stage_can_be_cancelled() {
    let (harness, run) = Harness::with_run_awaiting_approval().await;
    harness.sql(CORRUPT_THE_PLAN).await;
    engine::approve(&harness.store, run).await.unwrap();
    harness.wait_until(run, |run| run.state == RunState::Running).await;
    engine::cancel(&harness.store, run).await.unwrap();
    assert!(harness.ends(run, RunState::Cancelled).await.starts_with("cancelled by hand"));
}

#[tokio::test]
async fn a_run_that_fails_between_stages_is_undone() {
    let harness = Harness::new("").await;
    harness.ends(harness.queue().await, RunState::Succeeded).await;
    let before = harness.world();
    let trigger = "CREATE TRIGGER refuse BEFORE UPDATE ON stages
                   WHEN NEW.name = 'switch' AND NEW.state = 'running'
                   BEGIN SELECT RAISE(ABORT, 'the journal refuses'); END";
    harness.sql(trigger).await;
    let reason = harness.ends(harness.queue().await, RunState::Failed).await;
    assert!(reason.contains("the journal refuses") && !reason.contains("not undone"), "{reason}");
    let after = harness.world();
    assert_eq!(after.instances, before.instances);
    assert_eq!(after.routes, before.routes);
}

#[tokio::test]
async fn a_run_that_cannot_be_claimed_blocks_no_other() {
    let (harness, other) = Harness::with_run_awaiting_approval().await;
    let trigger = "CREATE TRIGGER refuse BEFORE UPDATE ON runs
                   WHEN OLD.started_at IS NULL AND NEW.state = 'running'
                   BEGIN SELECT RAISE(ABORT, 'the start is refused'); END";
    harness.sql(trigger).await;
    let stuck = harness.queue().await;
    engine::cancel(&harness.store, other).await.unwrap();
    harness.ends(other, RunState::Cancelled).await;
    assert!(harness.ends(stuck, RunState::Failed).await.contains("the start is refused"));
}

#[tokio::test]
async fn a_strategy_that_pauses_with_no_new_traffic_is_refused_before_anything_starts() {
    let harness = Harness::new("service: {strategy: dark}").await;
    harness.ends(harness.queue().await, RunState::Succeeded).await;
    let reason = harness.ends(harness.queue().await, RunState::Failed).await;
    assert!(reason.starts_with("configure: the strategy dark"), "{reason}");
    assert!(reason.contains("no new instance gets traffic"), "{reason}");
    assert_eq!(harness.world().instances.len(), 1);
    let app = harness.store.read().get(harness.app.entity.id).await.unwrap();
    assert_eq!(app.live_version(), Some(1));
}
