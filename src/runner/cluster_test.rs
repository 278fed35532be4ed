//! Tests failover among three nodes, on a real PostgreSQL database and in-memory servers.
//!
//! Each node is a thread with its own runtime. Killing a node ends that runtime, and pausing a node
//! blocks the thread.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::node::NodeTasks;
use crate::control::Control;
use crate::deploy::Services;
use crate::forge::{WebhookRequest, signature};
use crate::model::*;
use crate::store::Store;
use crate::testing::{Fake, World};
use crate::workers::{Worker, WorkerContext};

const APPS: usize = 20;
const SERVERS: usize = 5;
const ROUNDS: usize = 10;
const KILL_ROUND: usize = 3;
const PAUSE_ROUND: usize = 6;
const WAIT_TIMEOUT: Duration = Duration::from_secs(180);

#[derive(Default)]
struct Cluster {
    world: Arc<Mutex<World>>,
    /// Setting this kills the next node that uploads an artifact.
    kill: AtomicBool,
    /// Setting this pauses the next node that switches traffic, until `resume` is set.
    pause: AtomicBool,
    resume: OnceLock<()>,
    /// For each run of the [`Tick`] worker, the name of the node that ran it.
    ticks: Mutex<Vec<String>>,
}

struct TestNode {
    control: Arc<Control>,
    runtime: Handle,
    /// This token is cancelled when the node is killed or paused.
    unresponsive: CancellationToken,
    killed: CancellationToken,
}

/// A background worker that records which node runs it.
struct Tick(Arc<Cluster>);

#[async_trait::async_trait]
impl Worker for Tick {
    fn name(&self) -> &'static str {
        "tick"
    }

    fn interval(&self) -> Duration {
        Duration::from_millis(50)
    }

    async fn run(&self, context: &WorkerContext) -> Result<()> {
        self.0.ticks.lock().unwrap().push(context.services.node.name.clone());
        Ok(())
    }
}

fn start_node(cluster: &Arc<Cluster>, url: &str, name: &'static str) -> TestNode {
    let unresponsive = CancellationToken::new();
    let killed = CancellationToken::new();
    let may_proceed = {
        let cluster = cluster.clone();
        let unresponsive = unresponsive.clone();
        let killed = killed.clone();
        move |what: &str| {
            if what == "upload" && cluster.kill.swap(false, SeqCst) {
                unresponsive.cancel();
                killed.cancel();
            } else if what == "switch"
                && !killed.is_cancelled()
                && cluster.pause.swap(false, SeqCst)
            {
                unresponsive.cancel();
                cluster.resume.wait();
            }
            !killed.is_cancelled()
        }
    };
    let fake = Fake { may_proceed: Arc::new(may_proceed), ..Fake::new(cluster.world.clone()) };
    let tick = Arc::new(Tick(cluster.clone()));
    let url = url.to_owned();
    let (started, node) = mpsc::channel();
    let run_node = async move {
        let services = Arc::new(Services::new(
            Store::for_tests(&url).await,
            Arc::new(fake.clone()),
            crate::deploy::Plugins::built_in(),
            "".as_ref(),
            "",
            name,
        ));
        let tasks = NodeTasks {
            services: services.clone(),
            stages: fake.stages(),
            node: Node {
                entity: Entity::new(),
                name: name.into(),
                url: String::new(),
                data_dir_id: name.into(),
            },
            schedule: vec![(tick.clone(), tick.interval())],
            retention: Default::default(),
            stop: CancellationToken::new(),
        };
        let leased = tasks.join().await.unwrap();
        let control = Arc::new(Control::new(services, Vec::new()));
        started
            .send(TestNode {
                control,
                runtime: Handle::current(),
                unresponsive,
                killed: killed.clone(),
            })
            .unwrap();
        killed.run_until_cancelled(tasks.run(leased)).await;
    };
    std::thread::spawn(|| {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
            .block_on(run_node)
    });
    node.recv().unwrap()
}

fn sha(app: usize, round: usize) -> String {
    format!("a{app:019}{round:020}")
}

/// Sends a push as a load balancer would: if a node stops before it responds, the next one gets it.
async fn push(nodes: &[TestNode], app: usize, round: usize) -> Id<Run> {
    let body =
        json!({"ref": "refs/heads/main", "before": sha(app, round - 1), "after": sha(app, round)})
            .to_string();
    let headers = [
        ("x-github-event", "push".into()),
        ("x-github-delivery", sha(app, round)),
        ("x-hub-signature-256", signature("secret", body.as_bytes())),
    ];
    let headers: http::HeaderMap = headers
        .into_iter()
        .map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()))
        .collect();
    for node in nodes
        .iter()
        .cycle()
        .skip(app + round)
        .take(nodes.len())
        .filter(|node| !node.unresponsive.is_cancelled())
    {
        let control = node.control.clone();
        let hook = WebhookRequest { headers: headers.clone(), body: body.clone().into() };
        let response = node.runtime.spawn(async move {
            control.receive(&*control.recipient(&format!("app{app}")).await?, hook, || ()).await
        });
        if let Some(Ok(Ok(delivery))) = node.unresponsive.run_until_cancelled(response).await {
            return delivery.run_id.unwrap();
        }
    }
    panic!("no node accepted the push");
}

async fn wait_until(what: &str, condition: impl AsyncFn() -> bool) {
    let deadline = Instant::now() + WAIT_TIMEOUT;
    while !condition().await {
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

async fn populate(store: &Store) -> Result<()> {
    store.migrate().await?;
    let allow_private = true;
    let tenant = Tenant::new(Tenant::OPERATOR, allow_private);
    let mut tx = store.begin().await?;
    tx.insert(&tenant).await?;
    let servers: Vec<_> = (0..SERVERS)
        .map(|number| Server::for_tests(tenant.entity.id, &format!("server{number}")))
        .collect();
    for server in &servers {
        tx.insert(server).await?;
    }
    for number in 0..APPS {
        let app = App::new(tenant.entity.id, &format!("app{number}"), "/repo", "main");
        tx.insert(&app).await?;
        tx.insert(&Placement::new(
            &app,
            &servers[number % SERVERS],
            vec![4000 + 2 * number as u16],
        ))
        .await?;
        tx.put_secret(&app, SecretKind::Credential, credential::WEBHOOK_SECRET, "secret").await?;
    }
    tx.commit().await
}

/// Whether all occurrences of each value are next to each other.
fn is_contiguous<T: Eq + std::hash::Hash>(mut values: Vec<T>) -> bool {
    values.dedup();
    values.len() == values.iter().collect::<HashSet<_>>().len()
}

#[tokio::test]
async fn killing_and_pausing_nodes_loses_no_push_and_overlaps_no_runs() {
    let cluster = Arc::<Cluster>::default();
    let url = crate::store::tests::postgres_database().await;
    let store = Store::for_tests(&url).await;
    populate(&store).await.unwrap();
    let nodes = ["one", "two", "three"].map(|name| start_node(&cluster, &url, name));
    let unresponsive_count =
        || nodes.iter().filter(|node| node.unresponsive.is_cancelled()).count();
    let unfinished = async || store.read().unfinished_runs().await.unwrap().len();

    let mut acknowledged = HashSet::new();
    for round in 1..=ROUNDS {
        cluster.kill.store(round == KILL_ROUND, SeqCst);
        cluster.pause.store(round == PAUSE_ROUND, SeqCst);
        for app in 0..APPS {
            acknowledged.insert(push(&nodes, app, round).await);
        }
        let expected = usize::from(round >= KILL_ROUND) + usize::from(round >= PAUSE_ROUND);
        wait_until("the kill or the pause", async || unresponsive_count() == expected).await;
        wait_until("the queues to shorten", async || unfinished().await <= APPS / 2).await;
    }
    wait_until("every run to end", async || unfinished().await == 0).await;
    wait_until("one node to be left", async || {
        store.read().all::<Node>().await.unwrap().len() == 1
    })
    .await;
    let ticks = cluster.ticks.lock().unwrap().clone();
    cluster.resume.set(()).unwrap();
    wait_until("the paused node to rejoin", async || {
        store.read().all::<Node>().await.unwrap().len() == 2
    })
    .await;

    let mut db = store.read();
    let world = cluster.world.lock().unwrap().clone();
    let runs = db.all::<Run>().await.unwrap();
    assert_eq!(
        (acknowledged.len(), runs.iter().map(|run| run.entity.id).collect()),
        (APPS * ROUNDS, acknowledged)
    );
    assert_eq!(runs.iter().find(|run| run.state != RunState::Succeeded && !run.outdated), None);
    assert_eq!(
        (world.fenced_switches, world.outages, world.instances.len()),
        (1, Vec::new(), APPS)
    );
    for number in 0..APPS {
        let app: App = db.named(&format!("app{number}")).await.unwrap().unwrap();
        let release = db.live_release(&app).await.unwrap().unwrap();
        assert_eq!(release.commit_sha.unwrap().as_str(), sha(number, ROUNDS));
        let routed = world.routes[&app.name].0.ports().next().unwrap();
        assert!(world.instances.values().any(|instance| *instance == (routed, release.version)));
    }
    for server in 0..SERVERS {
        let is_here = |app: &str| app[3..].parse::<usize>().unwrap() % SERVERS == server;
        assert!(is_contiguous(
            world.visits.iter().filter(|(app, _)| is_here(app)).map(|(_, run)| run).collect()
        ));
    }
    assert!(!ticks.is_empty() && is_contiguous(ticks));
    for node in &nodes {
        node.killed.cancel();
    }
}
