//! Runs that a released version left unfinished, which the current engine must read and resume.
//!
//! `scripts/record-release` made the dump, from the runs of
//! `upgrade::every_kind_of_unfinished_run_is_carried_on`.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use async_trait::async_trait;
use sqlx::{ConnectOptions, Executor};
use tokio_util::sync::CancellationToken;

use crate::deploy::journal::{BranchTip, CanaryReport, LiveVersionAtClone, Promoted, Rollout};
use crate::deploy::workloads::migration;
use crate::deploy::{AppServer, Services};
use crate::engine::{self, Engine};
use crate::model::*;
use crate::pipeline::Pipeline;
use crate::runtime::builder::Trace;
use crate::stages::{Context, Outcome, Stage};
use crate::store::{Database, JournalEntry, Store, Vault};
use crate::testing::{Fake, World};

const DUMP: &str = include_str!("../../tests/fixtures/493b3ce-unfinished.sql");

/// Replaces the `run` stages that kept the recorded runs from finishing.
struct SucceedAtOnce;

#[async_trait]
impl Stage for SucceedAtOnce {
    async fn run(&self, _: &Context) -> Result<Outcome> {
        Ok(Outcome::Done)
    }
}

async fn open(dir: &tempfile::TempDir) -> Store {
    let file = dir.path().join("cutover.db");
    let options = sqlx::sqlite::SqliteConnectOptions::new().filename(&file).create_if_missing(true);
    options.connect().await.unwrap().execute(DUMP).await.unwrap();
    let key = Vault::new(&"f".repeat(64)).unwrap();
    let store = Store::open(&format!("sqlite:{}", file.display()), key).await.unwrap();
    store.migrate().await.unwrap();
    store
}

async fn run_of(store: &Store, message: &str) -> Run {
    let runs = store.read().all::<Run>().await.unwrap();
    runs.into_iter().find(|run| run.commit_message.as_deref() == Some(message)).unwrap()
}

async fn entry<F: JournalEntry>(store: &Store, run: &Run) -> F {
    store.read().journal_entry(run.entity.id).await.unwrap().unwrap()
}

#[tokio::test]
async fn the_released_journal_entries_keep_their_meaning() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(&dir).await;
    let sql = "SELECT DISTINCT name FROM facts JOIN runs ON runs.id = run_id
               WHERE finished_at IS NULL ORDER BY name";
    let rows = Database(store.clone()).query(sql, &[]).await.unwrap();
    let names: Vec<_> = rows.iter().map(|row| row["name"].as_str().unwrap()).collect();
    assert_eq!(
        names.join(" "),
        "artifact branch_tip build_trace canary cancel deploying deployment_id ending \
         judged_against migration plan promoted rollout"
    );

    let canary = run_of(&store, "canary").await;
    let plan: Pipeline = entry(&store, &canary).await;
    let gate = plan.steps.iter().find(|step| step.name == "gate#2").unwrap();
    assert!(gate.spec.run.as_ref().unwrap().text().starts_with("until [ -e /open ]"));
    let rollout: Rollout = entry(&store, &canary).await;
    assert_eq!((rollout.release.version, rollout.slot), (2, Slot::Green));
    assert_eq!(rollout.waves.iter().map(|wave| wave.hold).collect::<Vec<_>>(), [true, true, false]);
    assert_eq!(entry::<Artifact>(&store, &canary).await.exposed_ports, [8000]);
    assert!(!entry::<Trace>(&store, &canary).await.steps.is_empty());
    assert_ne!(Some(entry::<BranchTip>(&store, &canary).await.0), canary.commit_sha);
    assert_eq!(entry::<LiveVersionAtClone>(&store, &canary).await.0, Some(1));
    assert_eq!(entry::<CanaryReport>(&store, &canary).await.percent, 10);
    entry::<Promoted>(&store, &canary).await;
    let result: FinalResult = entry(&store, &run_of(&store, "cancelled").await).await;
    assert_eq!(result, FinalResult::cancelled("cancelled by hand".into()));
}

/// Puts on the in-memory servers what the released version had put on real ones.
async fn rebuild_servers(services: &Services, fake: &Fake) {
    let store = &services.store;
    for run in store.read().all::<Run>().await.unwrap() {
        if let Some(artifact) = store.read().journal_entry::<Artifact>(run.entity.id).await.unwrap()
        {
            fake.built.lock().unwrap().insert(artifact.tag.clone());
            fake.world.lock().unwrap().artifacts.insert(artifact.tag);
        }
    }
    let migrating = run_of(store, "cancelled").await;
    fake.world.lock().unwrap().tasks.insert(migration::id(migrating.entity.id), true);

    let canary = run_of(store, "canary").await;
    let rollout: Rollout = entry(store, &canary).await;
    let shop = store.read().get(canary.app_id).await.unwrap();
    let app_server = &AppServer::all(services, &shop).await.unwrap()[0];
    let old = rollout.old.as_ref().unwrap();
    for (release, seats) in [(old, rollout.old_seats()), (&rollout.release, rollout.new_seats())] {
        app_server.replica_set(release).await.unwrap().start(&seats, rollout.since).await.unwrap();
    }
    app_server.write_route(&app_server.route(&rollout.waves[0].split)).await.unwrap();
}

#[tokio::test]
async fn the_released_runs_are_resumed() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(&dir).await;
    let world = Arc::<Mutex<World>>::default();
    let fake = Fake::new(world.clone());
    let mut stages = fake.stages();
    stages.register(crate::stages::built_in_names().kind("run").unwrap(), SucceedAtOnce);
    let plugins = crate::deploy::Plugins::built_in();
    let node = store.read().all::<Server>().await.unwrap().remove(0).node.unwrap();
    let services =
        Services::new(store.clone(), Arc::new(fake.clone()), plugins, dir.path(), "", &node);
    rebuild_servers(&services, &fake).await;

    tokio::spawn(Engine::new(Arc::new(services), stages).work(CancellationToken::new()));
    engine::approve(&store, run_of(&store, "approved").await.entity.id).await.unwrap().unwrap();
    let started = Instant::now();
    for (message, state, version) in [
        ("canary", RunState::Succeeded, Some(2)),
        ("approved", RunState::Succeeded, Some(1)),
        ("cancelled", RunState::Cancelled, None),
        ("queued", RunState::Succeeded, Some(1)),
    ] {
        while !run_of(&store, message).await.is_finished() {
            assert!(started.elapsed() < Duration::from_secs(120), "{message} does not end");
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let run = run_of(&store, message).await;
        assert_eq!(
            (run.state, run.release_version),
            (state, version),
            "{message}: {:?}",
            run.reason
        );
    }
    // The run waited for the migration that had already started, and did not start it again.
    let stages: Vec<StageRecord> =
        store.read().owned(run_of(&store, "cancelled").await.entity.id).await.unwrap();
    assert!(
        stages.iter().any(|stage| stage.name == "migrate" && stage.state == StageState::Succeeded)
    );
    let world = world.lock().unwrap();
    assert_eq!((world.tasks_started, world.instances.len(), &world.outages), (0, 3, &Vec::new()));
}
