//! Stages and strategies that misbehave, and runs that fail outside any stage.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use async_trait::async_trait;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::deploy::Services;
use crate::engine::{self, Engine, intake};
use crate::model::*;
use crate::stages::{Context, Outcome, Stage};
use crate::store::{Database, Store};
use crate::strategy::{self, Wave};
use crate::testing::{Fake, World};

const PARKED: &str = "stages:
  ticket: {uses: ticket, timeout: 2s, with: {fault: FAULT}, before: sign-off}
  sign-off: {uses: approve, before: upload}";

/// An extension's stage that notes each call, and misbehaves as its option `fault` says.
struct Ticket(Arc<Mutex<Vec<&'static str>>>);

impl Ticket {
    async fn call(&self, name: &'static str, context: &Context) -> Result<()> {
        self.0.lock().unwrap().push(name);
        let has =
            |fault: &str| context.option("fault").unwrap().contains(&format!("{name}-{fault}"));
        assert!(!has("panics"), "{name} went wrong");
        if has("hangs") {
            std::future::pending::<()>().await;
        } else if has("fails") {
            bail!("{name} failed");
        }
        Ok(())
    }
}

#[async_trait]
impl Stage for Ticket {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        self.call("run", context).await.map(|()| Outcome::Done)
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

/// Holds a wave in which the new instances are up, and have no traffic.
fn dark_launch(change: &strategy::Change) -> Vec<Wave> {
    let dark = Wave { hold: true, ..Wave::new(change.wanted, change.live, &[]) };
    vec![dark, Wave::new(&[], change.wanted, change.live)]
}

struct Rig {
    store: Store,
    app: App,
    world: Arc<Mutex<World>>,
    calls: Arc<Mutex<Vec<&'static str>>>,
    _engine: AbortOnDropHandle<()>,
    _dir: tempfile::TempDir,
}

impl Rig {
    async fn new(pipeline: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let store = super::open(dir.path()).await;
        store.migrate().await.unwrap();
        let tenant = Tenant::new(Tenant::OPERATOR, true);
        let app = App::new(tenant.entity.id, "shop", "/repo", "main");
        let server = Server::for_tests(tenant.entity.id, "one");
        let mut tx = store.begin().await.unwrap();
        tx.insert(&tenant).await.unwrap();
        tx.insert(&server).await.unwrap();
        tx.insert(&app).await.unwrap();
        tx.insert(&Placement::new(&app, &server, vec![4000])).await.unwrap();
        tx.commit().await.unwrap();

        let world = Arc::<Mutex<World>>::default();
        let calls = Arc::<Mutex<Vec<_>>>::default();
        let fake = Fake { pipeline: pipeline.into(), ..Fake::new(world.clone()) };
        let mut stages = fake.stages();
        stages.register(crate::pipeline::Kind::of_extension("ticket"), Ticket(calls.clone()));
        let mut plugins = crate::deploy::Plugins::built_in();
        plugins.strategies.insert("dark", Arc::new(dark_launch));
        let services =
            Arc::new(Services::new(store.clone(), Arc::new(fake), plugins, dir.path(), "", ""));
        let engine = tokio::spawn(Engine::new(services, stages).work(CancellationToken::new()));
        Self { store, app, world, calls, _engine: AbortOnDropHandle::new(engine), _dir: dir }
    }

    async fn queue(&self) -> Id<Run> {
        let run =
            Run { git_ref: Some(self.app.branch_ref()), ..Run::new(&self.app, RunKind::Deploy) };
        let mut tx = self.store.begin().await.unwrap();
        intake::enqueue(&mut tx, &self.app, &run).await.unwrap();
        tx.commit().await.unwrap();
        run.entity.id
    }

    async fn until(&self, id: Id<Run>, holds: impl Fn(&Run) -> bool) -> Run {
        let began = Instant::now();
        loop {
            let run = self.store.read().get(id).await.unwrap();
            if holds(&run) {
                return run;
            }
            assert!(began.elapsed() < Duration::from_secs(40), "gave up waiting: {run:?}");
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    async fn parked(&self) -> Id<Run> {
        self.until(self.queue().await, |run| run.awaiting_approval).await.entity.id
    }

    /// Waits until nothing of the run is left to do, and returns its reason.
    async fn ends(&self, id: Id<Run>, state: RunState) -> String {
        let run = self.until(id, |run| run.is_finished() && !run.needs_cleanup).await;
        assert_eq!(run.state, state, "{:?}", run.reason);
        run.reason.unwrap_or_default()
    }

    async fn log(&self, id: Id<Run>) -> String {
        let lines = self.store.read().log_after(id, 0).await.unwrap();
        lines.iter().map(|line| format!("{line}\n")).collect()
    }

    async fn sql(&self, statement: &'static str) {
        Database(self.store.clone()).query(statement, &[]).await.unwrap();
    }

    fn calls(&self) -> String {
        self.calls.lock().unwrap().join(" ")
    }
}

#[tokio::test]
async fn a_run_that_ends_while_it_waits_for_approval_is_undone() {
    let newer: CommitSha = "a".repeat(40).parse().unwrap();
    for how in ["cancelled", "superseded", "withdrawn"] {
        let rig = Rig::new(PARKED).await;
        let run = rig.parked().await;
        if how == "cancelled" {
            engine::cancel(&rig.store, run).await.unwrap();
        } else {
            let mut tx = rig.store.begin().await.unwrap();
            let superseded = FinalResult::superseded_by(&newer);
            match how {
                "superseded" => {
                    engine::lifecycle::finish_if_pending(&mut tx, &rig.app, run, &superseded).await
                }
                _ => intake::cancel_pending(&mut tx, &rig.app, None, "closed").await,
            }
            .unwrap();
            tx.commit().await.unwrap();
        }
        rig.ends(run, RunState::Cancelled).await;
        assert_eq!(rig.calls(), "run undo tidy", "{how}");
    }
}

#[tokio::test]
async fn a_panic_in_any_method_of_a_stage_ends_the_run_and_is_named() {
    for method in ["run", "abandon", "undo", "tidy"] {
        let rig = Rig::new(&PARKED.replace("FAULT", &format!("run-fails {method}-panics"))).await;
        let run = rig.queue().await;
        let reason = rig.ends(run, RunState::Failed).await;
        assert!(reason.starts_with("ticket: "), "{method}: {reason}");
        assert!(rig.calls().starts_with("run abandon undo") && rig.calls().ends_with("undo tidy"));
        let log = rig.log(run).await;
        assert!(method == "tidy" || log.contains(&format!("{method} went wrong")), "{log}");
    }
}

#[tokio::test]
async fn an_undo_that_hangs_is_cut_off() {
    let rig = Rig::new(&PARKED.replace("FAULT", "run-fails undo-hangs")).await;
    let run = rig.queue().await;
    rig.ends(run, RunState::Failed).await;
    assert!(rig.log(run).await.contains("cannot undo this stage: timed out after 2s"));
}

#[tokio::test]
async fn a_run_whose_journal_cannot_be_read_fails_and_frees_the_queue() {
    let rig = Rig::new(PARKED).await;
    let run = rig.parked().await;
    rig.sql("UPDATE facts SET value = '{' WHERE name = 'plan'").await;
    engine::approve(&rig.store, run).await.unwrap();
    let next = rig.queue().await;
    let reason = rig.ends(run, RunState::Failed).await;
    assert!(reason.contains("cannot read the plan") && reason.contains("not undone"), "{reason}");
    rig.until(next, |run| run.awaiting_approval).await;

    // The same, where only the tidying up is left.
    rig.sql("UPDATE facts SET value = '{' WHERE name = 'plan'").await;
    engine::cancel(&rig.store, next).await.unwrap();
    rig.ends(next, RunState::Cancelled).await;
}

#[tokio::test]
async fn a_run_that_keeps_failing_outside_a_stage_can_be_cancelled() {
    let rig = Rig::new(PARKED).await;
    let run = rig.parked().await;
    rig.sql("UPDATE facts SET value = '{' WHERE name = 'plan'").await;
    engine::approve(&rig.store, run).await.unwrap();
    rig.until(run, |run| run.state == RunState::Running).await;
    engine::cancel(&rig.store, run).await.unwrap();
    assert!(rig.ends(run, RunState::Cancelled).await.starts_with("cancelled by hand"));
}

#[tokio::test]
async fn a_run_that_fails_between_stages_is_undone() {
    let rig = Rig::new("").await;
    rig.ends(rig.queue().await, RunState::Succeeded).await;
    let before = rig.world.lock().unwrap().clone();
    rig.sql(
        "CREATE TRIGGER refuse BEFORE UPDATE ON stages WHEN NEW.name = 'switch' AND NEW.state = 'running'
         BEGIN SELECT RAISE(ABORT, 'the journal refuses'); END",
    )
    .await;
    let reason = rig.ends(rig.queue().await, RunState::Failed).await;
    assert!(reason.contains("the journal refuses") && !reason.contains("not undone"), "{reason}");
    let after = rig.world.lock().unwrap().clone();
    assert!(after.instances == before.instances && after.routes == before.routes);
}

#[tokio::test]
async fn a_run_that_cannot_be_claimed_holds_up_no_other() {
    let rig = Rig::new(PARKED).await;
    let other = rig.parked().await;
    rig.sql(
        "CREATE TRIGGER refuse BEFORE UPDATE ON runs WHEN OLD.started_at IS NULL AND NEW.state = 'running'
         BEGIN SELECT RAISE(ABORT, 'the start is refused'); END",
    )
    .await;
    let stuck = rig.queue().await;
    engine::cancel(&rig.store, other).await.unwrap();
    rig.ends(other, RunState::Cancelled).await;
    assert!(rig.ends(stuck, RunState::Failed).await.contains("the start is refused"));
}

#[tokio::test]
async fn a_strategy_that_holds_with_no_new_traffic_is_refused_before_anything_starts() {
    let rig = Rig::new("service: {strategy: dark}").await;
    rig.ends(rig.queue().await, RunState::Succeeded).await;
    let reason = rig.ends(rig.queue().await, RunState::Failed).await;
    assert!(
        reason.starts_with("configure: the strategy dark")
            && reason.contains("no new instance gets traffic"),
        "{reason}"
    );
    assert_eq!(rig.world.lock().unwrap().instances.len(), 1);
    assert_eq!(rig.store.read().get(rig.app.entity.id).await.unwrap().live_version(), Some(1));
}
