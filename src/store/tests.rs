//! One suite, run on every kind of database.

use std::time::Duration;

use super::*;
use crate::model::*;

struct World {
    store: Store,
    url: String,
    tenant: Id<Tenant>,
    _dir: tempfile::TempDir,
}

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

impl World {
    async fn new(backend: &str) -> Self {
        let dir = tempfile::Builder::new().prefix("a b%?#").tempdir().unwrap();
        let url = match backend {
            "sqlite" => format!("sqlite:{}/cutover.db", dir.path().display()),
            "postgres" => postgres_database().await,
            other => other.into(),
        };
        let store = Store::open(&url, key("a")).await.unwrap();
        store.migrate().await.unwrap();
        let tenant = Tenant::new(Tenant::OPERATOR, true);
        let world = Self { store, url, tenant: tenant.entity.id, _dir: dir };
        world.add(tenant).await;
        world
    }

    async fn write<T>(&self, work: impl AsyncFnOnce(&mut Tx) -> Result<T>) -> Result<T> {
        let mut tx = self.store.begin().await?;
        let result = work(&mut tx).await?;
        tx.commit().await.map(|()| result)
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

    async fn post(&self, run: &Run, state: ReportState) -> Report {
        let report = Report {
            entity: Entity::new(),
            tenant_id: run.tenant_id,
            app_id: run.app_id,
            run_id: run.entity.id,
            rate_limit_key: "lane".into(),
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

async fn records_come_back_as_they_were_written(world: World) {
    let mut app = App::new(world.tenant, "shop", "/repo'); DROP TABLE apps; --", "größe");
    app.state.env.insert("MOTD".into(), "line one\n\"two\" 🚀".into());
    app.poll = Some(Period::seconds(90));
    let app = world.add(app).await;
    assert_eq!(world.store.read().named("shop").await.unwrap(), Some(app.clone()));

    let run = world
        .add(Run { commit_message: Some("a\0b".into()), ..Run::new(&app, RunKind::Deploy) })
        .await;
    let expected = Run { commit_message: Some("a\u{fffd}b".into()), ..run };
    assert_eq!(world.store.read().get(expected.entity.id).await.unwrap(), expected);
}

async fn pages_are_newest_first_and_hold_still_as_rows_arrive(world: World) {
    let (app, other) = (world.app("shop", &[]).await, world.app("blog", &[]).await);
    let mut ids = Vec::new();
    for _ in 0..4 {
        ids.insert(0, world.queue(&app, RunKind::Check).await);
        world.queue(&other, RunKind::Check).await;
    }
    let page = async |cursor| {
        world
            .store
            .read()
            .page::<Run, _>(app.entity.id, &Paging { cursor, limit: 2 })
            .await
            .unwrap()
    };
    let first = page(None).await;
    world.queue(&app, RunKind::Check).await;
    let second = page(first.next_cursor.as_ref().map(|cursor| cursor.parse().unwrap())).await;
    assert_eq!(
        first.items.iter().chain(&second.items).map(|run| run.entity.id).collect::<Vec<_>>(),
        ids
    );
    assert_eq!((first.total, second.total, second.next_cursor), (4, 5, None));
}

async fn partial_updates_side_by_side_lose_nothing(world: World) {
    let app = world.app("shop", &[]).await;
    let set = |n: u32| {
        world.store.update(app.entity.id, move |app| {
            drop(app.state.env.insert(format!("K{n}"), "v".into()))
        })
    };
    futures_util::future::try_join_all((0..20).map(set)).await.unwrap();
    let after = world.store.read().get(app.entity.id).await.unwrap();
    assert_eq!((after.state.env.len(), after.entity.created_at), (20, app.entity.created_at));
}

async fn a_transaction_that_is_dropped_leaves_nothing(world: World) {
    world
        .store
        .begin()
        .await
        .unwrap()
        .insert(&App::new(world.tenant, "shop", "/r", "main"))
        .await
        .unwrap();
    assert_eq!(world.store.read().all::<App>().await.unwrap(), []);
}

async fn a_server_runs_one_deployment_at_a_time(world: World) {
    let (one, two) = (world.server("one").await, world.server("two").await);
    let (shop, blog) = (world.app("shop", &[&one]).await, world.app("blog", &[&two]).await);
    let first = world.queue(&shop, RunKind::Deploy).await;
    let second = world.queue(&shop, RunKind::Rollback).await;
    let elsewhere = world.queue(&blog, RunKind::Deploy).await;
    assert_eq!(world.startable_runs().await, [first, elsewhere]);

    world.write(async |tx| tx.claim_servers(first).await).await.unwrap();
    assert_eq!(world.startable_runs().await, [elsewhere]);
    assert_eq!(world.store.read().queue_of(one.entity.id).await.unwrap(), (Some(first), 1));
    assert!(is_conflict(
        &world.write(async |tx| tx.claim_servers(second).await).await.unwrap_err()
    ));

    world.write(async |tx| tx.leave_queues(&[first]).await).await.unwrap();
    assert_eq!(world.startable_runs().await, [second, elsewhere]);
}

async fn a_run_on_two_servers_waits_for_both_and_is_not_overtaken(world: World) {
    let (one, two) = (world.server("one").await, world.server("two").await);
    let first = world.queue(&world.app("a", &[&one]).await, RunKind::Deploy).await;
    let both = world.queue(&world.app("b", &[&two, &one]).await, RunKind::Deploy).await;
    world.queue(&world.app("c", &[&two]).await, RunKind::Deploy).await;
    assert_eq!(world.startable_runs().await, [first]);
    world.write(async |tx| tx.leave_queues(&[first]).await).await.unwrap();
    assert_eq!(world.startable_runs().await, [both]);
}

async fn checks_take_no_turn_and_have_a_limit_of_their_own(world: World) {
    let app = world.app("shop", &[&world.server("one").await]).await;
    let mut checks = Vec::new();
    for _ in 0..3 {
        checks.push(world.queue(&app, RunKind::Check).await);
    }
    world.store.update(checks[0], Run::start).await.unwrap();
    let deploy = world.queue(&app, RunKind::Deploy).await;
    assert_eq!(world.startable_runs().await, [deploy, checks[1]]);
}

async fn secrets_are_encrypted_and_tokens_hashed(world: World) {
    let app = world.app("shop", &[]).await;
    for value in ["old", "hunter2"] {
        world
            .write(async |tx| tx.put_secret(&app, SecretKind::Production, "KEY", value).await)
            .await
            .unwrap();
        world.write(async |tx| tx.put_token(world.tenant, "admin", value).await).await.unwrap();
    }
    let mut db = world.store.read();
    assert_eq!(db.secrets(app.entity.id, SecretKind::Production).await.unwrap()["KEY"], "hunter2");
    assert_eq!(db.secrets(app.entity.id, SecretKind::Check).await.unwrap().len(), 0);
    assert!(
        db.token("hunter2").await.unwrap().is_some() && db.token("old").await.unwrap().is_none()
    );
    let stored =
        format!("{:?} {:?}", db.all::<Secret>().await.unwrap(), db.all::<Token>().await.unwrap());
    assert!(!stored.contains("hunter2"));

    let secret = db.all::<Secret>().await.unwrap()[0].entity.id;
    world.store.update(secret, |secret| secret.kind = SecretKind::Check).await.unwrap();
    assert!(
        db.secrets(app.entity.id, SecretKind::Check).await.is_err(),
        "a moved value must not open"
    );
}

async fn another_secret_key_is_refused(world: World) {
    world.write(async |tx| tx.check_key().await).await.unwrap();
    world.write(async |tx| tx.check_key().await).await.unwrap();
    let other = Store { vault: Arc::new(key("b")), ..world.store.clone() };
    let refusal = other.begin().await.unwrap().check_key().await.unwrap_err();
    assert!(refusal.to_string().contains("another secret key"), "{}", world.url);
}

async fn a_domain_belongs_to_one_app(world: World) {
    let with_domain = |app| App { domains: vec!["shop.example.com".into()], ..app };
    let (shop, blog) =
        (with_domain(world.app("shop", &[]).await), with_domain(world.app("blog", &[]).await));
    world.write(async |tx| tx.claim_domains(&shop).await).await.unwrap();
    assert!(is_conflict(&world.write(async |tx| tx.claim_domains(&blog).await).await.unwrap_err()));
    assert_eq!(
        world.store.read().domain_owner("shop.example.com").await.unwrap().unwrap().name,
        "shop"
    );
}

async fn a_log_is_read_from_any_line(world: World) {
    let run = world.add(Run::new(&world.app("shop", &[]).await, RunKind::Check)).await;
    let line =
        |number| LogLine { number, at: Timestamp(5), stage: "build".into(), text: "a\0b".into() };
    for chunk in [vec![line(1), line(2), line(3)], vec![line(4)]] {
        world.write(async |tx| tx.append_log(&run, &chunk).await).await.unwrap();
    }
    let mut db = world.store.read();
    assert_eq!(db.log_after(run.entity.id, 2).await.unwrap(), [line(3), line(4)]);
    assert_eq!(db.log_length(run.entity.id).await.unwrap(), 4);
}

async fn an_older_status_is_never_sent_after_a_newer_one(world: World) {
    let run = world.add(Run::new(&world.app("shop", &[]).await, RunKind::Deploy)).await;
    let queued = world.post(&run, ReportState::Queued).await;
    world.post(&run, ReportState::Running).await;
    let success = world.post(&run, ReportState::Success).await;
    assert_eq!(world.outbox().await, [ReportState::Queued, ReportState::Success]);
    assert_eq!(world.store.read().due_report("lane").await.unwrap(), Some(queued.clone()));

    let later = Timestamp::now() + Duration::from_secs(600);
    for report in [&queued, &success] {
        world.write(async |tx| tx.postpone_report(report, later, "500").await).await.unwrap();
    }
    assert_eq!(world.outbox().await, [ReportState::Success]);
    assert_eq!(world.store.read().due_report("lane").await.unwrap(), None);
    assert_eq!(world.store.read().next_due("lane").await.unwrap(), Some(later));

    world.post(&Run { git_ref: Some("refs/tags/v1".into()), ..run }, ReportState::Running).await;
    assert_eq!(
        world.outbox().await,
        [ReportState::Success, ReportState::Running],
        "another ref is another subject"
    );
}

async fn migrations_go_down_and_up_again_over_data(world: World) {
    world.queue(&world.app("shop", &[&world.server("one").await]).await, RunKind::Deploy).await;
    world.store.migrate_down(&[(CORE.into(), MIGRATIONS.into())]).await.unwrap();
    assert!(world.store.read().all::<App>().await.is_err());
    world.store.migrate().await.unwrap();
    assert_eq!(world.store.read().all::<App>().await.unwrap(), []);
}

async fn events_are_numbered_as_they_commit_and_a_dropped_one_leaves_no_gap(world: World) {
    let event = || Event::new(world.tenant, "shop", "deploy.started", String::new());
    world.store.begin().await.unwrap().record_event(event());
    let two = async |tx: &mut Tx| {
        tx.record_event(event());
        tx.record_event(event());
        Ok(())
    };
    let writes = (0..4).map(|_| world.write(two));
    futures_util::future::try_join_all(writes).await.unwrap();
    let later = world.store.read().events_after(world.tenant, 5).await.unwrap();
    assert_eq!(later.iter().map(|event| event.sequence).collect::<Vec<_>>(), [6, 7, 8]);
}

async fn trimming_spares_what_is_new_or_still_needed(world: World) {
    let (app, mut runs) = (world.app("shop", &[]).await, Vec::new());
    for number in 0..6 {
        let finished_at = (number > 0).then(Timestamp::now);
        runs.push(world.add(Run { finished_at, ..Run::new(&app, RunKind::Deploy) }).await);
        world.add(Delivery::new(&app, "push", DeliveryOutcome::Ignored, None)).await;
    }
    let trim = async |tx: &mut Tx| {
        tx.put_journal_entry(&runs[1], &FinalResult::SUCCEEDED).await?;
        tx.trim_runs(&app, 2, FinalResult::NAME).await?;
        tx.trim::<Delivery, _>(app.entity.id, 4).await?;
        tx.set_cache_entries("here", &[], &["a".into(), "b".into()]).await?;
        tx.set_cache_entries("here", &["a".into(), "b".into()], &["b".into()]).await
    };
    world.write(trim).await.unwrap();
    let mut db = world.store.read();
    assert_eq!(db.all::<Run>().await.unwrap(), [0, 1, 4, 5].map(|kept| runs[kept].clone()));
    assert_eq!(db.run_counts(app.entity.id).await.unwrap(), [(RunState::Pending, 4)]);
    assert_eq!(
        db.page::<Run, _>(app.entity.id, &Paging { cursor: None, limit: 1 }).await.unwrap().total,
        4
    );
    assert_eq!(db.all::<Delivery>().await.unwrap().len(), 4);
    assert_eq!(db.cache_entries("here").await.unwrap(), ["b"]);
}

async fn a_dump_loads_into_every_kind_of_database_and_takes_a_new_key(world: World) {
    let mut server = Server::for_tests(world.tenant, "one");
    world.store.encrypt_identity(&mut server, "private").unwrap();
    let app = world.app("shop", &[&world.add(server).await]).await;
    world.queue(&app, RunKind::Deploy).await;
    world
        .write(async |tx| tx.put_secret(&app, SecretKind::Production, "KEY", "007").await)
        .await
        .unwrap();
    let mut dump = Vec::new();
    let rows = world.store.dump(&mut dump).await.unwrap();

    for url in ["memory".into(), postgres_database().await] {
        let copy = Store::open(&url, key("a")).await.unwrap();
        copy.migrate().await.unwrap();
        assert_eq!(copy.load(std::io::BufRead::lines(&dump[..])).await.unwrap(), rows);
        assert_eq!(copy.reencrypt(&key("b")).await.unwrap(), 2);
        let copy = copy.with_vault(key("b"));
        let mut db = copy.read();
        assert_eq!(db.get(app.entity.id).await.unwrap(), app);
        assert_eq!(db.startable_runs(2).await.unwrap(), world.startable_runs().await);
        assert_eq!(db.secrets(app.entity.id, SecretKind::Production).await.unwrap()["KEY"], "007");
        assert_eq!(
            copy.identity(&db.usable_servers(world.tenant).await.unwrap()[0]).unwrap(),
            "private"
        );
    }
}

#[tokio::test]
async fn a_commit_on_one_node_is_announced_to_another() {
    let world = World::new("postgres").await;
    let other = Store::open(&world.url, key("a")).await.unwrap();
    let (mut events, mut outbox) = (other.watch(Topic::Events), other.watch(Topic::Outbox));
    let _relay =
        tokio_util::task::AbortOnDropHandle::new(tokio::spawn(other.relay_notifications()));
    // Polling would hint at every topic, as the relay does once when it has begun to listen.
    outbox.changed().await.unwrap();
    events.changed().await.unwrap();
    let event = Event::new(world.tenant, "shop", "deploy.started", String::new());
    let mut tx = world.store.begin().await.unwrap();
    tx.record_event(event);
    tx.commit().await.unwrap();
    events.changed().await.unwrap();
    assert!(!outbox.has_changed().unwrap());
}

#[tokio::test]
async fn a_row_that_another_node_keeps_locked_is_an_outage_and_no_hang() {
    let world = World::new("postgres").await;
    let mut keeper = world.store.begin().await.unwrap();
    keeper.lock(world.tenant).await.unwrap();
    // PostgreSQL would end a transaction that is idle.
    let keep = async {
        while keeper.last_sequence().await.is_ok() {
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
    };
    tokio::select! {
        () = keep => panic!("the lock was lost"),
        locked = world.write(async |tx| tx.lock(world.tenant).await) => assert!(is_outage(&locked.unwrap_err())),
    }
}

macro_rules! suite {
    ($backend:ident) => {
        suite!($backend:
            records_come_back_as_they_were_written
            pages_are_newest_first_and_hold_still_as_rows_arrive
            partial_updates_side_by_side_lose_nothing
            a_transaction_that_is_dropped_leaves_nothing
            a_server_runs_one_deployment_at_a_time
            a_run_on_two_servers_waits_for_both_and_is_not_overtaken
            checks_take_no_turn_and_have_a_limit_of_their_own
            secrets_are_encrypted_and_tokens_hashed
            another_secret_key_is_refused
            a_domain_belongs_to_one_app
            a_log_is_read_from_any_line
            an_older_status_is_never_sent_after_a_newer_one
            migrations_go_down_and_up_again_over_data
            events_are_numbered_as_they_commit_and_a_dropped_one_leaves_no_gap
            trimming_spares_what_is_new_or_still_needed
            a_dump_loads_into_every_kind_of_database_and_takes_a_new_key
        );
    };
    ($backend:ident: $($test:ident)+) => {
        mod $backend {
            $(#[tokio::test]
            async fn $test() {
                super::$test(super::World::new(stringify!($backend)).await).await;
            })+
        }
    };
}

suite!(memory);
suite!(sqlite);
suite!(postgres);
