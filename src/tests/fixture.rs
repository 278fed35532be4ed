//! Databases from released versions, which every later version must be able to read in full.
//!
//! Each file in `tests/fixtures` is SQLite's `.dump` of an installation that was really used. Never
//! edit one.

use anyhow::Result;
use sqlx::{ConnectOptions, Executor};

use crate::deploy::journal::Rollout;
use crate::model::*;
use crate::pipeline::Pipeline;
use crate::runtime::builder::Trace;
use crate::store::{JournalEntry, Reader, Record, Store, Vault};

const DUMP: &str = include_str!("../../tests/fixtures/0001.sql");

fn key() -> Vault {
    Vault::new(&"f".repeat(64)).unwrap()
}

fn rows_in_dump(table: &str) -> usize {
    DUMP.lines().filter(|line| line.starts_with(&format!("INSERT INTO {table} VALUES"))).count()
}

async fn read_all<R: Record>(db: &mut Reader) -> Vec<R> {
    let records = db.all::<R>().await.unwrap();
    assert!(!records.is_empty() && records.len() == rows_in_dump(R::TABLE), "{}", R::TABLE);
    records
}

async fn count_journal_entries<F: JournalEntry>(db: &mut Reader) -> Result<usize> {
    let runs = db.runs_with_journal_entry(F::NAME).await?;
    for run in &runs {
        assert!(db.journal_entry::<F>(*run).await?.is_some());
    }
    Ok(runs.len())
}

async fn assert_complete(store: &Store) -> Result<()> {
    store.begin().await?.check_key().await?;
    let db = &mut store.read();
    macro_rules! read { ($($record:ty),+) => { $(read_all::<$record>(db).await;)+ }; }
    read!(Tenant, Grant, Token, AuditEntry, Event, App, Placement, Secret, StageRecord, Release);
    read!(Delivery, Report, HealthResult, MetricSample, DiskSample);

    let shop: App = db.named("shop").await?.unwrap();
    let live = db.live_release(&shop).await?.unwrap();
    assert_eq!((live.version, live.env["THEME"].as_str(), live.service.replicas), (1, "dark", 2));
    assert_eq!(db.secrets(shop.entity.id, SecretKind::Production).await?["KEY"], "größe");
    assert!(
        db.log_after(live.run_id, 0).await?.iter().any(|line| line.text.contains("v1 is live"))
    );
    let states: Vec<_> =
        read_all::<Run>(db).await.iter().map(|run| run.state.to_string()).collect();
    assert_eq!(states.join(" "), "succeeded rolled_back failed succeeded pending running pending");
    assert_eq!(db.resumable_runs("one").await?.len(), 1);
    let counts = [
        count_journal_entries::<Pipeline>(db).await?,
        count_journal_entries::<Rollout>(db).await?,
        count_journal_entries::<Artifact>(db).await?,
        count_journal_entries::<FinalResult>(db).await?,
    ];
    assert!(!counts.contains(&0) && count_journal_entries::<Trace>(db).await? > 0);

    let swarm = read_all::<Server>(db).await.remove(1);
    assert!(swarm.swarm.is_some() && store.identity(&swarm)?.contains("PRIVATE KEY"));
    assert_eq!(
        store.webhook_url_and_secret(&read_all::<Webhook>(db).await[0])?.0,
        "http://127.0.0.1:1/events"
    );
    Ok(())
}

#[tokio::test]
async fn the_first_format_is_read_in_full_and_moves_to_postgresql() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("cutover.db");
    let options = sqlx::sqlite::SqliteConnectOptions::new().filename(&file).create_if_missing(true);
    options.connect().await.unwrap().execute(DUMP).await.unwrap();
    let store = Store::open(&format!("sqlite:{}", file.display()), key()).await.unwrap();
    store.migrate().await.unwrap();
    assert_complete(&store).await.unwrap();

    let copy = Store::open(&crate::store::tests::postgres_database().await, key()).await.unwrap();
    let mut rows = Vec::new();
    copy.migrate().await.unwrap();
    store.dump(&mut rows).await.unwrap();
    copy.load(std::io::BufRead::lines(&rows[..])).await.unwrap();
    assert_complete(&copy).await.unwrap();
}
