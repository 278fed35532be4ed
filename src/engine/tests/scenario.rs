//! An app with v1 live, on which a test deploys v2 with injected faults.
//!
//! A secret has changed since v1 was deployed, and the health and reconciler workers run during the
//! deploy. A Cutover process is one Tokio runtime over an SQLite file, and a crash drops it.

use std::fs;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::{fixture, invariants};
use crate::deploy::{Plugins, Services};
use crate::engine::{self, Engine};
use crate::model::{App, Id, Period, Release, Run, RunKind, RunState, SecretKind};
use crate::store::{Store, Topic};
use crate::testing::{self, Fake, InjectedFault, World};
use crate::workers::{self, WorkerContext};

/// The faults to inject into one deploy, each with the name of its checkpoint.
pub type Faults = Vec<(String, InjectedFault)>;

/// When the health and reconciler workers make a pass, apart from the one as each process starts.
///
/// Checkpoints trigger the passes, and not a timer: with a timer, a busy machine would make more
/// passes during each deploy, and so get busier still.
#[derive(Clone, Copy, PartialEq)]
pub enum WorkerPasses {
    AtEveryCheckpoint,
    /// At each fault, and at every checkpoint after the last one.
    DuringRecovery,
}

pub struct Scenario {
    pub strategy: &'static str,
    app: App,
    dir: tempfile::TempDir,
    world: Arc<Mutex<World>>,
}

/// Runs `work` on a runtime of its own. The tasks that `work` has spawned end with it.
fn in_new_runtime<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

impl Scenario {
    pub fn new(strategy: &'static str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let app = in_new_runtime(async {
            fixture::add_app(&testing::open_store(dir.path()).await).await
        });
        let scenario = Self { strategy, app, dir, world: Arc::default() };
        scenario.set_secret("for v1");
        let first = scenario.deploy(Vec::new(), WorkerPasses::AtEveryCheckpoint);
        assert_eq!(first.state, RunState::Succeeded);
        scenario.set_secret("for v2");
        scenario
    }

    pub fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock().unwrap()
    }

    async fn open_store(&self) -> Store {
        testing::open_store(self.dir.path()).await
    }

    fn set_secret(&self, value: &str) {
        in_new_runtime(async {
            let mut tx = self.open_store().await.begin().await.unwrap();
            tx.put_secret(&self.app, SecretKind::Production, "SECRET", value).await.unwrap();
            tx.commit().await.unwrap();
        });
    }

    /// From now on v1 fails its health check, however often it is started.
    pub fn make_live_version_unhealthy(&self) {
        self.world().unhealthy_version = Some(1);
        in_new_runtime(async {
            let store = self.open_store().await;
            let live = store.read().all::<Release>().await.unwrap().remove(0);
            let timeout = Period(Duration::from_millis(20));
            let shorten = |release: &mut Release| release.service.health.timeout = timeout;
            store.update(live.entity.id, shorten).await.unwrap();
        });
    }

    /// Copies the database and the servers.
    pub fn copy(&self) -> Self {
        let dir = tempfile::tempdir().unwrap();
        // A connection that is still closing may merge the log into the database and delete it.
        // So the log is copied first, and may be gone.
        let copy_file = |name| fs::copy(self.dir.path().join(name), dir.path().join(name));
        copy_file("cutover.db-wal").ok();
        copy_file("cutover.db").unwrap();
        let world = Arc::new(Mutex::new(self.world().clone()));
        Self { strategy: self.strategy, app: self.app.clone(), dir, world }
    }

    /// Runs one deploy to its end, starting Cutover again after each crash, and checks the result.
    pub fn deploy(&self, faults: Faults, passes: WorkerPasses) -> Run {
        let mut world = self.world();
        world.faults = faults;
        world.checkpoints.clear();
        world.tasks_started = 0;
        drop(world);

        let mut queued = None;
        loop {
            let process = async {
                let store = self.open_store().await;
                let run = match queued {
                    Some(run) => run,
                    None => fixture::queue(&store, Run::new(&self.app, RunKind::Deploy)).await,
                };
                queued = Some(run);
                self.run_process(&store, run, passes).await
            };
            if let Some(run) = in_new_runtime(process) {
                return run;
            }
        }
    }

    /// Runs Cutover until the run `id` ends, and returns that run. Returns `None` after a crash.
    async fn run_process(&self, store: &Store, id: Id<Run>, passes: WorkerPasses) -> Option<Run> {
        let (fault_requests, mut requested_faults) = mpsc::unbounded_channel();
        let (pass_trigger, pass_is_due) = watch::channel(());
        let world = self.world.clone();
        let on_checkpoint = move |fault: Option<InjectedFault>| {
            let is_recovering = world.lock().unwrap().faults.is_empty();
            if fault.is_some() || is_recovering || passes == WorkerPasses::AtEveryCheckpoint {
                pass_trigger.send_replace(());
            }
        };
        let fake = Fake {
            fault_requests,
            on_checkpoint: Arc::new(on_checkpoint),
            pipeline: self.pipeline(),
            ..Fake::new(self.world.clone())
        };
        let connections = Arc::new(fake.clone());
        let services =
            Services::new(store.clone(), connections, Plugins::built_in(), self.dir.path(), "", "");
        let leader = services.as_leader(store);
        let engine = Engine::new(Arc::new(services), fake.stages());
        let mut progress = store.watch(Topic::Progress);
        tokio::spawn(engine.clone().work(CancellationToken::new()));
        let workers = ["reconciler", "health"]
            .map(|name| spawn_worker(name, leader.clone(), pass_is_due.clone()));

        loop {
            tokio::select! {
                Some((fault, done)) = requested_faults.recv() => {
                    if fault == InjectedFault::Crash {
                        return None;
                    }
                    engine::cancel(store, id).await.unwrap();
                    engine.signal_cancelled_runs().await.unwrap();
                    done.send(()).ok();
                }
                _ = progress.changed() => {
                    let run = store.read().get(id).await.unwrap();
                    if run.is_finished() {
                        run_worker("reconciler", &leader).await;
                        assert!(!workers.iter().any(JoinHandle::is_finished), "a worker failed");
                        invariants::check(store, &self.world, &run).await;
                        return Some(run);
                    }
                }
            }
        }
    }

    fn pipeline(&self) -> String {
        let canary = "{steps: [25], hold: 20ms, min_requests: 1}";
        let strategy = self.strategy;
        format!("service: {{strategy: {strategy}, migrate: x, replicas: 2, canary: {canary}}}")
    }
}

/// Spawns a task that makes one pass of a worker now, and another each time that one is due.
fn spawn_worker(
    name: &'static str,
    services: Arc<Services>,
    mut pass_is_due: watch::Receiver<()>,
) -> JoinHandle<()> {
    tokio::spawn(async move {
        loop {
            run_worker(name, &services).await;
            pass_is_due.changed().await.unwrap();
        }
    })
}

/// Makes one pass of the worker of this name.
async fn run_worker(name: &str, services: &Arc<Services>) {
    let context = WorkerContext {
        services: services.clone(),
        retention: Default::default(),
        stop: CancellationToken::new(),
    };
    let worker = workers::built_in().into_iter().find(|worker| worker.name() == name).unwrap();
    worker.run(&context).await.unwrap();
}
