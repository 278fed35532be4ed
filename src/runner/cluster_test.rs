//! Three nodes on real PostgreSQL, with servers in memory.
//!
//! A node is one thread with a runtime of its own. A kill ends that runtime, and a pause blocks the thread.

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

#[derive(Default)]
struct Cluster {
    world: Arc<Mutex<World>>,
    /// Each befalls the first node to upload, or to switch, after it is set.
    kill: AtomicBool,
    pause: AtomicBool,
    resume: OnceLock<()>,
    /// The node of each run of a worker.
    ticks: Mutex<Vec<String>>,
}

struct Member {
    control: Arc<Control>,
    runtime: Handle,
    /// It no longer answers.
    is_away: CancellationToken,
    killed: CancellationToken,
}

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

async fn open(url: &str) -> Store {
    Store::for_tests(url).await
}

fn start(cluster: &Arc<Cluster>, url: &str, name: &'static str) -> Member {
    let (is_away, killed) = (CancellationToken::new(), CancellationToken::new());
    let may_proceed = {
        let (cluster, is_away, killed) = (cluster.clone(), is_away.clone(), killed.clone());
        move |what: &str| {
            if what == "upload" && cluster.kill.swap(false, SeqCst) {
                is_away.cancel();
                killed.cancel();
            } else if what == "switch"
                && !killed.is_cancelled()
                && cluster.pause.swap(false, SeqCst)
            {
                is_away.cancel();
                cluster.resume.wait();
            }
            !killed.is_cancelled()
        }
    };
    let fake = Fake { may_proceed: Arc::new(may_proceed), ..Fake::new(cluster.world.clone()) };
    let (tick, url, (started, member)) =
        (Arc::new(Tick(cluster.clone())), url.to_owned(), mpsc::channel());
    let live = async move {
        let services = Arc::new(Services::new(
            open(&url).await,
            Arc::new(fake.clone()),
            crate::deploy::Plugins::built_in(),
            "".as_ref(),
            "",
            name,
        ));
        let duties = NodeTasks {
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
        let (leased, control) =
            (duties.join().await.unwrap(), Arc::new(Control::new(services, Vec::new())));
        started
            .send(Member { control, runtime: Handle::current(), is_away, killed: killed.clone() })
            .unwrap();
        killed.run_until_cancelled(duties.run(leased)).await;
    };
    std::thread::spawn(|| {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(live)
    });
    member.recv().unwrap()
}

fn sha(app: usize, round: usize) -> String {
    format!("a{app:019}{round:020}")
}

/// As a load balancer would: to the next node, if one goes away before it has answered.
async fn push(members: &[Member], app: usize, round: usize) -> Id<Run> {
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
    for member in members
        .iter()
        .cycle()
        .skip(app + round)
        .take(members.len())
        .filter(|member| !member.is_away.is_cancelled())
    {
        let (control, hook) = (
            member.control.clone(),
            WebhookRequest { headers: headers.clone(), body: body.clone().into() },
        );
        let answer = member.runtime.spawn(async move {
            control.receive(&*control.recipient(&format!("app{app}")).await?, hook, || ()).await
        });
        if let Some(Ok(Ok(delivery))) = member.is_away.run_until_cancelled(answer).await {
            return delivery.run_id.unwrap();
        }
    }
    panic!("no node took the push");
}

async fn until(what: &str, holds: impl AsyncFn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(180);
    while !holds().await {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

async fn populate(store: &Store) -> Result<()> {
    store.migrate().await?;
    let (tenant, mut tx) = (Tenant::new(Tenant::OPERATOR, true), store.begin().await?);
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

/// Whether each value's occurrences stand together.
fn takes_turns<T: Eq + std::hash::Hash>(mut values: Vec<T>) -> bool {
    values.dedup();
    values.len() == values.iter().collect::<HashSet<_>>().len()
}

#[tokio::test]
async fn a_killed_and_a_paused_node_cost_no_push_and_no_turn() {
    let (cluster, url) =
        (Arc::<Cluster>::default(), crate::store::tests::postgres_database().await);
    let store = open(&url).await;
    populate(&store).await.unwrap();
    let members = ["one", "two", "three"].map(|name| start(&cluster, &url, name));
    let away = || members.iter().filter(|member| member.is_away.is_cancelled()).count();
    let unfinished = async || store.read().unfinished_runs().await.unwrap().len();

    let mut acknowledged = HashSet::new();
    for round in 1..=ROUNDS {
        cluster.kill.store(round == 3, SeqCst);
        cluster.pause.store(round == 6, SeqCst);
        for app in 0..APPS {
            acknowledged.insert(push(&members, app, round).await);
        }
        until("the trouble", async || away() == usize::from(round >= 3) + usize::from(round >= 6))
            .await;
        until("the queues to shorten", async || unfinished().await <= APPS / 2).await;
    }
    until("every run to end", async || unfinished().await == 0).await;
    until("one node to be left", async || store.read().all::<Node>().await.unwrap().len() == 1)
        .await;
    let ticks = cluster.ticks.lock().unwrap().clone();
    cluster.resume.set(()).unwrap();
    until("the paused node to join anew", async || {
        store.read().all::<Node>().await.unwrap().len() == 2
    })
    .await;

    let (mut db, world) = (store.read(), cluster.world.lock().unwrap().clone());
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
        assert!(takes_turns(
            world.visits.iter().filter(|(app, _)| is_here(app)).map(|(_, run)| run).collect()
        ));
    }
    assert!(!ticks.is_empty() && takes_turns(ticks));
    members.iter().for_each(|member| member.killed.cancel());
}
