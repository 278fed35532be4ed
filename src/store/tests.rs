//! The store's tests. One suite runs on each kind of database.

use std::time::Duration;

use super::*;
use crate::model::*;

struct TestDb {
    store: Store,
    url: String,
    tenant: Id<Tenant>,
    _dir: tempfile::TempDir,
}

/// Creates an empty database and returns its URL. A test that calls this must have `postgres` in
/// its name, by which `scripts/test --quick` leaves it out.
pub async fn postgres_database() -> String {
    let server = std::env::var("CUTOVER_TEST_POSTGRES")
        .expect("scripts/test starts PostgreSQL for this test");
    let name = format!("store_{}", uuid::Uuid::now_v7().simple());
    sqlx::any::install_default_drivers();
    let mut admin = AnyConnection::connect(&format!("{server}/postgres")).await.unwrap();
    admin.execute(sqlx::AssertSqlSafe(format!("CREATE DATABASE {name}"))).await.unwrap();
    format!("{server}/{name}")
}

fn key(digit: &str) -> Vault {
    Vault::new(&digit.repeat(64)).unwrap()
}

impl Store {
    pub async fn for_tests(url: &str) -> Self {
        Self::open(url, key("0")).await.unwrap()
    }
}

impl TestDb {
    async fn new(backend: &str) -> Self {
        let dir = tempfile::Builder::new().prefix("a b%?#").tempdir().unwrap();
        let url = match backend {
            "sqlite" => format!("sqlite:{}/cutover.db", dir.path().display()),
            "postgres" => postgres_database().await,
            other => other.into(),
        };
        let store = Store::open(&url, key("a")).await.unwrap();
        store.migrate().await.unwrap();
        let tenant = Tenant::operator();
        let test = Self { store, url, tenant: tenant.entity.id, _dir: dir };
        test.add(tenant).await;
        test
    }

    async fn write<T>(&self, work: impl AsyncFnOnce(&mut Tx) -> Result<T>) -> Result<T> {
        let mut tx = self.store.begin().await?;
        let result = work(&mut tx).await?;
        tx.commit().await?;
        Ok(result)
    }

    async fn add<R: Record>(&self, record: R) -> R {
        self.write(async |tx| tx.insert(&record).await).await.unwrap();
        record
    }

    async fn server(&self, name: &str) -> Server {
        self.add(Server::for_tests(self.tenant, name)).await
    }

    async fn app(&self, name: &str, servers: &[&Server]) -> App {
        let app = self.add(App::new(self.tenant, name, "/repo", "main")).await;
        let placed = self.store.read().all::<Placement>().await.unwrap().len() as u16;
        for server in servers {
            self.add(Placement::new(&app, server, vec![4000 + 2 * placed])).await;
        }
        app
    }

    async fn queue(&self, app: &App, kind: RunKind) -> Id<Run> {
        let run = Run::new(app, kind);
        self.write(async |tx| {
            tx.add_runs(app.entity.id, std::slice::from_ref(&run)).await?;
            tx.join_queues(&[&run]).await
        })
        .await
        .unwrap();
        run.entity.id
    }

    async fn startable_runs(&self) -> Vec<Id<Run>> {
        self.store.read().startable_runs(2).await.unwrap()
    }

    async fn add_report(&self, run: &Run, state: ReportState) -> Report {
        let report = Report {
            entity: Entity::new(),
            tenant_id: run.tenant_id,
            app_id: run.app_id,
            run_id: run.entity.id,
            rate_limit_key: "forge".into(),
            target: ReportTarget::Status,
            commit_sha: "a".repeat(40).parse().unwrap(),
            ref_name: run.ref_name().unwrap_or_default().into(),
            context: "cutover/shop".into(),
            state,
            description: String::new(),
            attempts: 0,
            not_before: Timestamp(0),
            last_error: None,
        };
        self.write(async |tx| tx.add_report(&report).await).await.unwrap();
        report
    }

    async fn outbox(&self) -> Vec<ReportState> {
        self.store.read().all::<Report>().await.unwrap().iter().map(|report| report.state).collect()
    }
}

async fn records_come_back_as_they_were_written(test: TestDb) {
    let mut app = App::new(test.tenant, "shop", "/repo'); DROP TABLE apps; --", "größe");
    app.state.env.insert("MOTD".into(), "line one\n\"two\" 🚀".into());
    app.poll = Some(Period::seconds(90));
    let app = test.add(app).await;
    assert_eq!(test.store.read().named("shop").await.unwrap(), Some(app.clone()));

    let run = test
        .add(Run { commit_message: Some("a\0b".into()), ..Run::new(&app, RunKind::Deploy) })
        .await;
    let expected = Run { commit_message: Some("a\u{fffd}b".into()), ..run };
    assert_eq!(test.store.read().get(expected.entity.id).await.unwrap(), expected);
}

async fn pages_are_newest_first_and_stable_as_rows_are_added(test: TestDb) {
    let app = test.app("shop", &[]).await;
    let other = test.app("blog", &[]).await;
    let mut ids = Vec::new();
    for _ in 0..4 {
        ids.insert(0, test.queue(&app, RunKind::Check).await);
        test.queue(&other, RunKind::Check).await;
    }
    let page = async |cursor| {
        test.store.read().page::<Run, _>(app.entity.id, &Paging { cursor, limit: 2 }).await.unwrap()
    };
    let first = page(None).await;
    test.queue(&app, RunKind::Check).await;
    let second = page(first.next_cursor.as_ref().map(|cursor| cursor.parse().unwrap())).await;
    assert_eq!(
        first.items.iter().chain(&second.items).map(|run| run.entity.id).collect::<Vec<_>>(),
        ids
    );
    assert_eq!((first.total, second.total, second.next_cursor), (4, 5, None));
}

async fn concurrent_partial_updates_lose_nothing(test: TestDb) {
    let app = test.app("shop", &[]).await;
    let set = |n: u32| {
        test.store.update(app.entity.id, move |app| {
            app.state.env.insert(format!("K{n}"), "v".into());
        })
    };
    futures_util::future::try_join_all((0..20).map(set)).await.unwrap();
    let after = test.store.read().get(app.entity.id).await.unwrap();
    assert_eq!((after.state.env.len(), after.entity.created_at), (20, app.entity.created_at));
}

async fn a_dropped_transaction_is_rolled_back(test: TestDb) {
    test.store
        .begin()
        .await
        .unwrap()
        .insert(&App::new(test.tenant, "shop", "/r", "main"))
        .await
        .unwrap();
    assert_eq!(test.store.read().all::<App>().await.unwrap(), []);
}

async fn a_server_runs_one_deployment_at_a_time(test: TestDb) {
    let one = test.server("one").await;
    let two = test.server("two").await;
    let shop = test.app("shop", &[&one]).await;
    let blog = test.app("blog", &[&two]).await;
    let first = test.queue(&shop, RunKind::Deploy).await;
    let second = test.queue(&shop, RunKind::Rollback).await;
    let elsewhere = test.queue(&blog, RunKind::Deploy).await;
    assert_eq!(test.startable_runs().await, [first, elsewhere]);

    test.write(async |tx| tx.claim_servers(first).await).await.unwrap();
    assert_eq!(test.startable_runs().await, [elsewhere]);
    assert_eq!(test.store.read().queue_of(one.entity.id).await.unwrap(), (Some(first), 1));
    assert!(is_conflict(&test.write(async |tx| tx.claim_servers(second).await).await.unwrap_err()));

    test.write(async |tx| tx.leave_queues(&[first]).await).await.unwrap();
    assert_eq!(test.startable_runs().await, [second, elsewhere]);
}

async fn a_run_on_two_servers_waits_for_both_and_is_not_overtaken(test: TestDb) {
    let one = test.server("one").await;
    let two = test.server("two").await;
    let first = test.queue(&test.app("a", &[&one]).await, RunKind::Deploy).await;
    let both = test.queue(&test.app("b", &[&two, &one]).await, RunKind::Deploy).await;
    test.queue(&test.app("c", &[&two]).await, RunKind::Deploy).await;
    assert_eq!(test.startable_runs().await, [first]);
    test.write(async |tx| tx.leave_queues(&[first]).await).await.unwrap();
    assert_eq!(test.startable_runs().await, [both]);
}

async fn checks_use_no_server_queue_and_have_their_own_limit(test: TestDb) {
    let app = test.app("shop", &[&test.server("one").await]).await;
    let mut checks = Vec::new();
    for _ in 0..3 {
        checks.push(test.queue(&app, RunKind::Check).await);
    }
    test.store.update(checks[0], Run::start).await.unwrap();
    let deploy = test.queue(&app, RunKind::Deploy).await;
    assert_eq!(test.startable_runs().await, [deploy, checks[1]]);
}

async fn secrets_are_encrypted_and_tokens_hashed(test: TestDb) {
    let app = test.app("shop", &[]).await;
    for value in ["old", "hunter2"] {
        test.write(async |tx| tx.put_secret(&app, SecretKind::Production, "KEY", value).await)
            .await
            .unwrap();
        test.write(async |tx| tx.put_token(test.tenant, "admin", value).await).await.unwrap();
    }
    let mut db = test.store.read();
    assert_eq!(db.secrets(app.entity.id, SecretKind::Production).await.unwrap()["KEY"], "hunter2");
    assert_eq!(db.secrets(app.entity.id, SecretKind::Check).await.unwrap().len(), 0);
    assert!(
        db.token("hunter2").await.unwrap().is_some() && db.token("old").await.unwrap().is_none()
    );
    let stored =
        format!("{:?} {:?}", db.all::<Secret>().await.unwrap(), db.all::<Token>().await.unwrap());
    assert!(!stored.contains("hunter2"));

    let secret = db.all::<Secret>().await.unwrap()[0].entity.id;
    test.store.update(secret, |secret| secret.kind = SecretKind::Check).await.unwrap();
    assert!(
        db.secrets(app.entity.id, SecretKind::Check).await.is_err(),
        "a moved value must not decrypt"
    );
}

async fn another_secret_key_is_refused(test: TestDb) {
    test.write(async |tx| tx.check_key().await).await.unwrap();
    test.write(async |tx| tx.check_key().await).await.unwrap();
    let other = Store { vault: Arc::new(key("b")), ..test.store.clone() };
    let error = other.begin().await.unwrap().check_key().await.unwrap_err();
    assert!(error.to_string().contains("another secret key"), "{}", test.url);
}

async fn a_domain_belongs_to_one_app(test: TestDb) {
    let with_domain = |app| App { domains: vec!["shop.example.com".into()], ..app };
    let shop = with_domain(test.app("shop", &[]).await);
    let blog = with_domain(test.app("blog", &[]).await);
    test.write(async |tx| tx.claim_domains(&shop).await).await.unwrap();
    assert!(is_conflict(&test.write(async |tx| tx.claim_domains(&blog).await).await.unwrap_err()));
    assert_eq!(
        test.store.read().domain_owner("shop.example.com").await.unwrap().unwrap().name,
        "shop"
    );
}

async fn a_log_is_read_from_any_line(test: TestDb) {
    let run = test.add(Run::new(&test.app("shop", &[]).await, RunKind::Check)).await;
    let line =
        |number| LogLine { number, at: Timestamp(5), stage: "build".into(), text: "a\0b".into() };
    for chunk in [vec![line(1), line(2), line(3)], vec![line(4)]] {
        test.write(async |tx| tx.append_log(&run, &chunk).await).await.unwrap();
    }
    let mut db = test.store.read();
    assert_eq!(db.log_after(run.entity.id, 2).await.unwrap(), [line(3), line(4)]);
    assert_eq!(db.log_length(run.entity.id).await.unwrap(), 4);
}

async fn an_older_status_is_never_sent_after_a_newer_one(test: TestDb) {
    let run = test.add(Run::new(&test.app("shop", &[]).await, RunKind::Deploy)).await;
    let queued = test.add_report(&run, ReportState::Queued).await;
    test.add_report(&run, ReportState::Running).await;
    let success = test.add_report(&run, ReportState::Success).await;
    assert_eq!(test.outbox().await, [ReportState::Queued, ReportState::Success]);
    assert_eq!(test.store.read().due_report("forge").await.unwrap(), Some(queued.clone()));

    let later = Timestamp::now() + Duration::from_secs(600);
    for report in [&queued, &success] {
        test.write(async |tx| tx.postpone_report(report, later, "500").await).await.unwrap();
    }
    assert_eq!(test.outbox().await, [ReportState::Success]);
    assert_eq!(test.store.read().due_report("forge").await.unwrap(), None);
    assert_eq!(test.store.read().next_due("forge").await.unwrap(), Some(later));

    test.add_report(&Run { git_ref: Some("refs/tags/v1".into()), ..run }, ReportState::Running)
        .await;
    assert_eq!(
        test.outbox().await,
        [ReportState::Success, ReportState::Running],
        "another ref is another subject"
    );
}

async fn migrations_go_down_and_up_again_over_data(test: TestDb) {
    test.queue(&test.app("shop", &[&test.server("one").await]).await, RunKind::Deploy).await;
    test.store.migrate_down(&[(CORE.into(), MIGRATIONS.into())]).await.unwrap();
    assert!(test.store.read().all::<App>().await.is_err());
    test.store.migrate().await.unwrap();
    assert_eq!(test.store.read().all::<App>().await.unwrap(), []);
}

async fn events_are_numbered_as_they_commit_and_a_dropped_one_leaves_no_gap(test: TestDb) {
    let event = || Event::new(test.tenant, "shop", "deploy.started", String::new());
    test.store.begin().await.unwrap().record_event(event());
    let two = async |tx: &mut Tx| {
        tx.record_event(event());
        tx.record_event(event());
        Ok(())
    };
    let writes = (0..4).map(|_| test.write(two));
    futures_util::future::try_join_all(writes).await.unwrap();
    let later = test.store.read().events_after(test.tenant, 5).await.unwrap();
    assert_eq!(later.iter().map(|event| event.sequence).collect::<Vec<_>>(), [6, 7, 8]);
}

async fn trimming_keeps_what_is_new_or_still_needed(test: TestDb) {
    let app = test.app("shop", &[]).await;
    let mut runs = Vec::new();
    for number in 0..6 {
        let finished_at = (number > 0).then(Timestamp::now);
        runs.push(test.add(Run { finished_at, ..Run::new(&app, RunKind::Deploy) }).await);
        test.add(Delivery::new(&app, "push", DeliveryOutcome::Ignored, None)).await;
    }
    let trim = async |tx: &mut Tx| {
        tx.put_journal_entry(&runs[1], &FinalResult::SUCCEEDED).await?;
        tx.trim_runs(&app, 2, FinalResult::NAME).await?;
        tx.trim::<Delivery, _>(app.entity.id, 4).await?;
        tx.set_cache_entries("here", &[], &["a".into(), "b".into()]).await?;
        tx.set_cache_entries("here", &["a".into(), "b".into()], &["b".into()]).await
    };
    test.write(trim).await.unwrap();
    let mut db = test.store.read();
    assert_eq!(db.all::<Run>().await.unwrap(), [0, 1, 4, 5].map(|kept| runs[kept].clone()));
    assert_eq!(db.run_counts(app.entity.id).await.unwrap(), [(RunState::Pending, 4)]);
    assert_eq!(
        db.page::<Run, _>(app.entity.id, &Paging { cursor: None, limit: 1 }).await.unwrap().total,
        4
    );
    assert_eq!(db.all::<Delivery>().await.unwrap().len(), 4);
    assert_eq!(db.cache_entries("here").await.unwrap(), ["b"]);
}

async fn a_dump_loads_into_sqlite_and_postgres_and_can_be_reencrypted(test: TestDb) {
    let mut server = Server::for_tests(test.tenant, "one");
    test.store.encrypt_identity(&mut server, "private").unwrap();
    let app = test.app("shop", &[&test.add(server).await]).await;
    test.queue(&app, RunKind::Deploy).await;
    test.write(async |tx| tx.put_secret(&app, SecretKind::Production, "KEY", "007").await)
        .await
        .unwrap();
    let mut dump = Vec::new();
    let rows = test.store.dump(&mut dump).await.unwrap();

    for url in ["memory".into(), postgres_database().await] {
        let copy = Store::open(&url, key("a")).await.unwrap();
        copy.migrate().await.unwrap();
        assert_eq!(copy.load(std::io::BufRead::lines(&dump[..])).await.unwrap(), rows);
        assert_eq!(copy.reencrypt(&key("b")).await.unwrap(), 2);
        let copy = copy.with_vault(key("b"));
        let mut db = copy.read();
        assert_eq!(db.get(app.entity.id).await.unwrap(), app);
        assert_eq!(db.startable_runs(2).await.unwrap(), test.startable_runs().await);
        assert_eq!(db.secrets(app.entity.id, SecretKind::Production).await.unwrap()["KEY"], "007");
        assert_eq!(
            copy.identity(&db.usable_servers(test.tenant).await.unwrap()[0]).unwrap(),
            "private"
        );
    }
}

#[tokio::test]
async fn on_postgres_a_commit_on_one_node_notifies_another() {
    let test = TestDb::new("postgres").await;
    let other = Store::open(&test.url, key("a")).await.unwrap();
    let mut events = other.watch(Topic::Events);
    let mut outbox = other.watch(Topic::Outbox);
    let _relay =
        tokio_util::task::AbortOnDropHandle::new(tokio::spawn(other.relay_notifications()));
    // The relay notifies every topic once, when it has begun to listen. Polling would do the same.
    outbox.changed().await.unwrap();
    events.changed().await.unwrap();
    let event = Event::new(test.tenant, "shop", "deploy.started", String::new());
    let mut tx = test.store.begin().await.unwrap();
    tx.record_event(event);
    tx.commit().await.unwrap();
    events.changed().await.unwrap();
    assert!(!outbox.has_changed().unwrap());
}

#[tokio::test]
async fn on_postgres_waiting_for_a_locked_row_times_out_as_an_outage() {
    let test = TestDb::new("postgres").await;
    let mut holder = test.store.begin().await.unwrap();
    holder.lock(test.tenant).await.unwrap();
    // The queries keep the transaction busy, because PostgreSQL would end an idle one.
    let keep_busy = async {
        while holder.last_sequence().await.is_ok() {
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
    };
    tokio::select! {
        () = keep_busy => panic!("the lock was lost"),
        locked = test.write(async |tx| tx.lock(test.tenant).await) => {
            assert!(is_outage(&locked.unwrap_err()));
        }
    }
}

macro_rules! suite {
    ($backend:ident) => {
        suite!($backend:
            records_come_back_as_they_were_written
            pages_are_newest_first_and_stable_as_rows_are_added
            concurrent_partial_updates_lose_nothing
            a_dropped_transaction_is_rolled_back
            a_server_runs_one_deployment_at_a_time
            a_run_on_two_servers_waits_for_both_and_is_not_overtaken
            checks_use_no_server_queue_and_have_their_own_limit
            secrets_are_encrypted_and_tokens_hashed
            another_secret_key_is_refused
            a_domain_belongs_to_one_app
            a_log_is_read_from_any_line
            an_older_status_is_never_sent_after_a_newer_one
            migrations_go_down_and_up_again_over_data
            events_are_numbered_as_they_commit_and_a_dropped_one_leaves_no_gap
            trimming_keeps_what_is_new_or_still_needed
            a_dump_loads_into_sqlite_and_postgres_and_can_be_reencrypted
        );
    };
    ($backend:ident: $($test:ident)+) => {
        mod $backend {
            $(#[tokio::test]
            async fn $test() {
                super::$test(super::TestDb::new(stringify!($backend)).await).await;
            })+
        }
    };
}

suite!(memory);
suite!(sqlite);
suite!(postgres);
