//! Recovery, shown by exhaustion: each stage of each strategy is failed, cancelled and crashed in.
//! A secret has changed since the live release was deployed, and the health and reconciler workers run.
//!
//! A life of Cutover is one Tokio runtime over an SQLite file, and a crash is the end of that runtime.

mod faults;

use std::collections::HashSet;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::*;
use crate::deploy::Services;
use crate::model::*;
use crate::store::{Store, Topic};
use crate::testing::{Fake, InjectedFault, World};
use crate::workers::{self, WorkerContext};

type Traps = Vec<(String, InjectedFault)>;

struct Scene {
    dir: tempfile::TempDir,
    world: Arc<Mutex<World>>,
    strategy: &'static str,
}

async fn open(dir: &Path) -> Store {
    Store::for_tests(&format!("sqlite:{}/db", dir.display())).await
}

/// One pass of the worker of this name.
async fn run_worker(name: &str, services: &Arc<Services>) {
    let context = WorkerContext {
        services: services.clone(),
        retention: Default::default(),
        stop: CancellationToken::new(),
    };
    let worker = workers::built_in().into_iter().find(|worker| worker.name() == name).unwrap();
    worker.run(&context).await.unwrap();
}

fn in_a_life<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

impl Scene {
    /// One app, with v1 live.
    fn new(strategy: &'static str) -> Self {
        let scene = Self { dir: tempfile::tempdir().unwrap(), world: Arc::default(), strategy };
        in_a_life(async {
            let store = open(scene.dir.path()).await;
            store.migrate().await.unwrap();
            let tenant = Tenant::new(Tenant::OPERATOR, true);
            let (app, server) = (
                App::new(tenant.entity.id, "shop", "/repo", "main"),
                Server::for_tests(tenant.entity.id, "one"),
            );
            let mut tx = store.begin().await.unwrap();
            tx.insert(&tenant).await.unwrap();
            tx.insert(&server).await.unwrap();
            tx.insert(&app).await.unwrap();
            tx.insert(&Placement::new(&app, &server, vec![4000])).await.unwrap();
            tx.put_secret(&app, SecretKind::Production, "SECRET", "for v1").await.unwrap();
            tx.commit().await.unwrap();
        });
        assert_eq!(scene.deploy(Vec::new()).state, RunState::Succeeded);
        in_a_life(async {
            let store = open(scene.dir.path()).await;
            let mut tx = store.begin().await.unwrap();
            let app = tx.all::<App>().await.unwrap().remove(0);
            tx.put_secret(&app, SecretKind::Production, "SECRET", "for v2").await.unwrap();
            tx.commit().await.unwrap();
        });
        scene
    }

    /// From now on v1 fails its check, however often it is started.
    fn sicken(&self) {
        self.world.lock().unwrap().unhealthy_version = Some(1);
        in_a_life(async {
            let store = open(self.dir.path()).await;
            let live = store.read().all::<Release>().await.unwrap().remove(0);
            let timeout = Period(Duration::from_millis(20));
            let shorten = |release: &mut Release| release.service.health.timeout = timeout;
            store.update(live.entity.id, shorten).await.unwrap();
        });
    }

    fn copy(&self) -> Self {
        let dir = tempfile::tempdir().unwrap();
        for name in ["db", "db-wal"] {
            std::fs::copy(self.dir.path().join(name), dir.path().join(name)).ok();
        }
        Self {
            dir,
            world: Arc::new(Mutex::new(self.world.lock().unwrap().clone())),
            strategy: self.strategy,
        }
    }

    /// Takes one deploy to its end, over as many lives as that needs.
    fn deploy(&self, traps: Traps) -> Run {
        let mut world = self.world.lock().unwrap();
        (world.faults, world.checkpoints, world.tasks_started) = (traps, Vec::new(), 0);
        drop(world);
        let mut run = None;
        std::iter::repeat_with(|| in_a_life(self.life(&mut run))).flatten().next().unwrap()
    }

    /// The run once it has ended, or `None` after a crash.
    async fn life(&self, known: &mut Option<Id<Run>>) -> Option<Run> {
        let store = open(self.dir.path()).await;
        let (requests, mut requested) = mpsc::unbounded_channel();
        let service = "migrate: x, replicas: 2, canary: {steps: [25], hold: 20ms, min_requests: 1}";
        let fake = Fake {
            fault_requests: requests,
            pipeline: format!("service: {{strategy: {}, {service}}}", self.strategy),
            ..Fake::new(self.world.clone())
        };
        let services = Services::new(
            store.clone(),
            Arc::new(fake.clone()),
            crate::deploy::Plugins::built_in(),
            self.dir.path(),
            "",
            "",
        );
        let leader = services.as_leader(&store);
        if known.is_none() {
            let mut tx = store.begin().await.unwrap();
            let app = tx.all::<App>().await.unwrap().remove(0);
            let run = Run::new(&app, RunKind::Deploy);
            intake::enqueue(&mut tx, &app, &run).await.unwrap();
            tx.commit().await.unwrap();
            *known = Some(run.entity.id);
        }
        let (id, engine, mut progress) = (
            known.unwrap(),
            Engine::new(Arc::new(services), fake.stages()),
            store.watch(Topic::Progress),
        );
        tokio::spawn(engine.clone().work(CancellationToken::new()));
        let background = ["reconciler", "health"].map(|name| {
            let leader = leader.clone();
            tokio::spawn(async move {
                loop {
                    run_worker(name, &leader).await;
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            })
        });
        loop {
            tokio::select! {
                Some((trouble, done)) = requested.recv() => {
                    if trouble == InjectedFault::Crash {
                        return None;
                    }
                    cancel(&store, id).await.unwrap();
                    engine.signal_cancelled_runs().await.unwrap();
                    done.send(()).ok();
                }
                _ = progress.changed() => {
                    let run = store.read().get(id).await.unwrap();
                    if run.is_finished() {
                        run_worker("reconciler", &leader).await;
                        assert!(!background.iter().any(|worker| worker.is_finished()));
                        self.check(&store, &run).await;
                        return Some(run);
                    }
                }
            }
        }
    }

    /// One release is live; the database, the route and the instances agree; nothing is left over; the queue is free.
    async fn check(&self, store: &Store, run: &Run) {
        let mut db = store.read();
        let app = db.get(run.app_id).await.unwrap();
        let (release, placement) = (
            db.live_release(&app).await.unwrap().unwrap(),
            db.all::<Placement>().await.unwrap().remove(0),
        );
        let kept: HashSet<_> = db
            .all::<Release>()
            .await
            .unwrap()
            .into_iter()
            .map(|release| release.artifact.tag)
            .collect();
        let stages: Vec<StageRecord> = db.owned(run.entity.id).await.unwrap();
        let events = db.events_after(app.tenant_id, 0).await.unwrap();
        // The run itself has left nothing for the reconciler to repair.
        assert_eq!(events.iter().find(|event| event.kind.starts_with("drift")), None);
        let told: Vec<_> = events
            .into_iter()
            .filter(|event| event.run_id == Some(run.entity.id))
            .map(|event| event.kind)
            .collect();
        assert_eq!(told, ["deploy.started".into(), format!("deploy.{}", run.state)]);
        let queue = db.queue_of(placement.server_id).await.unwrap();
        let (world, seats) =
            (self.world.lock().unwrap(), release.service.seats(app.live_slot().unwrap()));

        let expected = seats.iter().map(|seat| {
            ((app.name.clone(), seat.clone()), (placement.port(seat).unwrap(), release.version))
        });
        assert_eq!(world.instances, expected.collect());
        for seat in &seats {
            let secret = &world.secrets[&(app.name.clone(), seat.clone())];
            assert_eq!(*secret, Some(format!("for v{}", release.version)));
        }
        assert!(!world.replaced.contains(&1), "a live instance was restarted");
        let shares = seats.iter().map(|seat| (placement.port(seat).unwrap(), 128)).collect();
        assert_eq!(
            world.routes[&app.name].0,
            crate::router::Route { shares, ..Default::default() }
        );
        assert_eq!(world.enabled, seats.into_iter().map(|seat| (app.name.clone(), seat)).collect());
        assert_eq!((&world.artifacts, world.tasks.len(), &world.outages), (&kept, 0, &Vec::new()));
        assert!(world.tasks_started <= 1 && world.faults.is_empty(), "{:?}", world.faults);
        assert!(queue == (None, 0) && stages.iter().all(|stage| stage.state.is_finished()));
        let stays_live = run.state == RunState::Succeeded
            || run.reason.as_ref().is_some_and(|reason| reason.ends_with("stays live"));
        assert_eq!(release.run_id == run.entity.id, stays_live, "{run:?}");
    }

    /// The points that a deploy passes, each once.
    fn points(&self, traps: Traps) -> Vec<String> {
        let copy = self.copy();
        copy.deploy(traps);
        let mut seen = HashSet::new();
        copy.world
            .lock()
            .unwrap()
            .checkpoints
            .iter()
            .filter(|point| seen.insert(*point))
            .cloned()
            .collect()
    }
}

fn sweep(strategy: &'static str, stages: usize) {
    let scene = Scene::new(strategy);
    let points = scene.points(Vec::new());
    assert_eq!(points.iter().filter(|point| point.ends_with("/before")).count(), stages);
    let troubles = |point: &String| match point.rsplit('/').next() {
        Some("before") => &[InjectedFault::Cancel, InjectedFault::Crash][..],
        _ => &[InjectedFault::Fail, InjectedFault::Crash],
    };
    let mut cases: Vec<Traps> = points
        .iter()
        .flat_map(|point| troubles(point).iter().map(|trouble| vec![(point.clone(), *trouble)]))
        .collect();
    // And a crash at each point of the longest undo.
    let late = (
        points.iter().rfind(|point| point.starts_with("switch")).unwrap().clone(),
        InjectedFault::Fail,
    );
    let undoing =
        scene.points(vec![late.clone()]).into_iter().filter(|point| point.starts_with("undo"));
    cases.extend(undoing.map(|point| vec![late.clone(), (point, InjectedFault::Crash)]));

    try_each(&scene, cases);

    // With a sick live version, each stage fails once.
    scene.sicken();
    let ends = points.iter().filter(|point| point.ends_with("/after"));
    try_each(&scene, ends.map(|point| vec![(point.clone(), InjectedFault::Fail)]).collect());
}

fn try_each(scene: &Scene, cases: Vec<Traps>) {
    let (strategy, cases) = (scene.strategy, Mutex::new(cases));
    let work = || {
        while let Some(traps) = { cases.lock().unwrap().pop() } {
            let (copy, name) = (scene.copy(), format!("{strategy} {traps:?}"));
            let only_crashes = traps.iter().all(|(_, trouble)| *trouble == InjectedFault::Crash);
            let case = std::thread::Builder::new()
                .name(name.clone())
                .spawn(move || copy.deploy(traps))
                .unwrap();
            let run = case.join().unwrap();
            assert!(!only_crashes || run.state == RunState::Succeeded, "{name}: {:?}", run.reason);
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(work))));
}

#[test]
fn blue_green_comes_through_any_trouble() {
    sweep("blue-green", 9);
}

#[test]
fn rolling_comes_through_any_trouble() {
    sweep("rolling", 13);
}

#[test]
fn canary_comes_through_any_trouble() {
    sweep("canary", 13);
}

#[test]
fn recreate_comes_through_any_trouble() {
    sweep("recreate", 13);
}
