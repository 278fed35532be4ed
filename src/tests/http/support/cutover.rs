//! One Cutover under test, which runs in the test's own process.

use std::fs;
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use super::builder::FakeBuilder;
use super::http::Answer;
use super::*;
use crate::control::Control;
use crate::deploy::{ListenAddress, Plugins, Services};
use crate::engine::Engine;
use crate::model::{Server, Tenant};
use crate::store::Store;
use crate::testing::{self, Fake, World};
use crate::web;
use crate::workers::{self, Worker, WorkerContext};

const ADMIN_TOKEN: &str = "the-admin-token";
/// The background workers that run. A test that needs one of the others calls `run_worker`.
const WORKERS: [&str; 4] = ["catch-up", "statuses", "webhooks", "watch"];

pub struct Cutover {
    /// This is the first field, so that Cutover stops before its folder is removed.
    process: Mutex<Option<Process>>,
    dir: tempfile::TempDir,
    /// The socket outlives a restart, so that no other test can take its port in between.
    listener: TcpListener,
    pub servers: Fake,
    pub(super) builder: FakeBuilder,
    /// The port of the API.
    pub port: u16,
    /// The port that Caddy would have. Nothing listens on it.
    pub(super) http_port: u16,
}

/// Stands in for the process of `cutover serve`. Dropping it cuts off all of its tasks.
struct Process {
    runtime: Runtime,
    context: WorkerContext,
    /// The instances of the workers that [`Cutover::run_worker`] runs.
    workers: Vec<Arc<dyn Worker>>,
}

impl Cutover {
    /// Starts Cutover with one server, `local`.
    pub fn start() -> Self {
        testing::capture_log();

        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let servers = Fake::new(Arc::default());
        let cutover = Self {
            process: Mutex::default(),
            dir: tempfile::Builder::new().prefix("cutover test ").tempdir().unwrap(),
            port: listener.local_addr().unwrap().port(),
            http_port: 0,
            listener,
            builder: FakeBuilder::new(&servers),
            servers,
        };
        fs::create_dir_all(cutover.path("data/private")).unwrap();
        cutover.resume();
        cutover.add_server("local");
        cutover
    }

    /// Runs a statement directly on the database.
    pub fn sql(&self, statement: &'static str) {
        let process = self.process.lock().unwrap();
        let Process { runtime, context, .. } = process.as_ref().unwrap();
        runtime.block_on(context.database().query(statement, &[])).unwrap();
    }

    /// Adds an in-memory server. It bypasses the API, which would look for Docker on the server.
    pub fn add_server(&self, name: &str) {
        let process = self.process.lock().unwrap();
        let Process { runtime, context, .. } = process.as_ref().unwrap();
        let insert = async {
            let mut tx = context.services.store.begin().await?;
            let operator: Tenant = tx.named(Tenant::OPERATOR).await?.unwrap();
            tx.insert(&Server::for_tests(operator.entity.id, name)).await?;
            tx.commit().await
        };
        runtime.block_on(insert).unwrap();
    }

    /// Stops Cutover with no clean-up, as SIGKILL would.
    pub fn kill(&self) {
        self.process.lock().unwrap().take();
    }

    /// Starts Cutover on the data that it has so far.
    pub fn resume(&self) {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let context = runtime.block_on(self.serve()).unwrap();
        *self.process.lock().unwrap() =
            Some(Process { runtime, context, workers: workers::built_in() });
        // `catch-up` fetches the branch of any app that was added before it started, and could
        // then find a push before the test delivers it.
        wait_until("the background workers to start", || {
            self.api("workers")["items"].as_array().unwrap().len() == WORKERS.len()
        });
    }

    /// Spawns the HTTP server, the engine and the background workers.
    async fn serve(&self) -> Result<WorkerContext> {
        let data = self.path("data");
        let store = testing::open_store(&data).await;
        install(&store).await?;
        let connections = Arc::new(self.servers.clone());
        let plugins = Plugins::built_in();
        let services = Services::new(store.clone(), connections, plugins, &data, "test", "node");
        let address = self.listener.local_addr()?;
        services.listen_address.get_or_init(|| ListenAddress { address, public_url: None });
        let services = services.as_leader(&store);
        let stop = CancellationToken::new();

        let listener = tokio::net::TcpListener::from_std(self.listener.try_clone()?)?;
        let control = Arc::new(Control::new(services.clone(), Vec::new()));
        tokio::spawn(web::serve(listener, control, stop.clone()));
        tokio::spawn(Engine::new(services.clone(), self.builder.stages()).work(stop.clone()));
        let schedule = workers::built_in()
            .into_iter()
            .filter(|worker| WORKERS.contains(&worker.name()))
            .map(|worker| (worker.clone(), worker.interval()))
            .collect();
        let context = WorkerContext { services, retention: Default::default(), stop };
        tokio::spawn(workers::run_all(schedule, context.clone()));
        Ok(context)
    }

    /// Runs one pass of a background worker, which must succeed.
    #[track_caller]
    pub fn run_worker(&self, name: &str) {
        let process = self.process.lock().unwrap();
        let Process { runtime, context, workers } = process.as_ref().unwrap();
        let worker = workers.iter().find(|worker| worker.name() == name).unwrap();
        runtime.block_on(worker.run(context)).unwrap();
    }

    /// The current state of the servers.
    pub fn world(&self) -> World {
        self.servers.world.lock().unwrap().clone()
    }

    /// A path in the test's temporary folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Writes a file, and returns its path quoted for a command line.
    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        fs::write(self.path(name), content).unwrap();
        format!("'{}'", self.path(name).display())
    }

    /// Every byte that SQLite has on disk.
    pub fn database(&self) -> String {
        let files = ["data/cutover.db", "data/cutover.db-wal"];
        files.map(|name| text(&fs::read(self.path(name)).unwrap())).concat()
    }

    /// The operator's admin token.
    pub fn token(&self) -> String {
        ADMIN_TOKEN.into()
    }

    /// Sends a request as the operator. `line` is the method and the path.
    pub fn request(&self, line: &str, body: &str) -> Answer {
        self.request_with_token(ADMIN_TOKEN, line, body)
    }

    pub fn request_with_token(&self, token: &str, line: &str, body: &str) -> Answer {
        let headers = [("authorization", format!("Bearer {token}"))];
        http::request(self.port, line, &headers, body.as_bytes()).unwrap()
    }

    pub fn request_without_token(&self, line: &str, body: &str) -> Answer {
        http::request(self.port, line, &[], body.as_bytes()).unwrap()
    }

    /// Gets `path`, which is relative to `/api/v1`.
    #[track_caller]
    pub fn api(&self, path: &str) -> Value {
        let answer = self.request(&format!("GET /api/v1/{path}"), "");
        assert_eq!(answer.status, 200, "{}", answer.body);
        answer.json()
    }

    /// The messages of the events of this kind.
    pub fn event_messages(&self, kind: &str) -> Vec<String> {
        let page = self.api("events");
        let events = page["items"].as_array().unwrap().iter();
        events
            .filter(|event| event["kind"] == kind)
            .map(|event| event["message"].as_str().unwrap().into())
            .collect()
    }

    /// Waits for an event of this kind whose message contains `part`.
    #[track_caller]
    pub fn event(&self, kind: &str, part: &str) {
        wait_until(&format!("{kind}: {part}"), || {
            self.event_messages(kind).iter().any(|message| message.contains(part))
        });
    }
}

/// Creates the tables, the operator and the admin token, unless they exist.
async fn install(store: &Store) -> Result<()> {
    store.migrate().await?;
    let mut tx = store.begin().await?;
    if tx.named::<Tenant>(Tenant::OPERATOR).await?.is_none() {
        let operator = Tenant::new(Tenant::OPERATOR, true);
        tx.insert(&operator).await?;
        tx.put_token(operator.entity.id, "admin", ADMIN_TOKEN).await?;
    }
    tx.commit().await
}
