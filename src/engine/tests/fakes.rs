//! Servers in memory, and stages that can be tripped at any point.

use std::collections::{HashMap, HashSet};
use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use async_trait::async_trait;
use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::mpsc;

use crate::deploy::Connections;
use crate::host::docker::{Builder, Docker};
use crate::host::{Address, Connection, Host, Input, Output, Sink};
use crate::model::*;
use crate::pipeline::{self, Step};
use crate::router::{Route, Router, Sample, Site, Switching};
use crate::runtime::{Condition, Instance, Launch, Runtime, Usage};
use crate::stages::{CancelPolicy, Context, Outcome, Plugins, Stage};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trouble {
    Fail,
    Cancel,
    Crash,
}

/// All that is outside Cutover, and so outlives a crash. Apps are told apart by name.
#[derive(Clone, Default)]
pub struct World {
    /// Each with its port and version.
    pub instances: HashMap<(String, Seat), (u16, u32)>,
    /// The value of `SECRET` that each instance was started with.
    pub secrets: HashMap<(String, Seat), Option<String>>,
    /// The versions that were running when something else was started in their seat.
    pub replaced: Vec<u32>,
    /// The version whose instances answer 500.
    pub sick: Option<u32>,
    pub enabled: HashSet<(String, Seat)>,
    /// Each with the latest fence that it was written with.
    pub routes: HashMap<String, (Route, Option<u64>)>,
    pub late_switches: usize,
    /// The app and the run, at each start and end of a stage.
    pub visits: Vec<(String, Id<Run>)>,
    pub artifacts: HashSet<String>,
    /// Each with whether it has started.
    pub migrations: HashMap<Id<Run>, bool>,
    pub migrations_begun: usize,
    /// The points at which the route led to a port that nothing was on.
    pub losses: Vec<String>,
    /// The points that have been passed, as `stage/event`.
    pub passed: Vec<String>,
    /// Each is sprung once.
    pub traps: Vec<(String, Trouble)>,
    stage: String,
}

/// The world, as one life of Cutover sees it.
#[derive(Clone)]
pub struct Fake {
    pub world: Arc<Mutex<World>>,
    /// Asks the test for a cancel or a crash.
    pub requests: mpsc::UnboundedSender<(Trouble, tokio::sync::oneshot::Sender<()>)>,
    pub pipeline: String,
    /// The images on this life's own builder.
    pub built: Arc<Mutex<HashSet<String>>>,
    /// Called before an `upload` and before a `switch` lands. Unless it returns `true`, that never does.
    pub goes_on: Arc<dyn Fn(&str) -> bool + Send + Sync>,
}

fn key(instance: &Instance) -> (String, Seat) {
    (instance.app.name.clone(), instance.seat.clone())
}

impl Fake {
    pub fn new(world: Arc<Mutex<World>>) -> Self {
        Self {
            world,
            requests: mpsc::unbounded_channel().0,
            pipeline: String::new(),
            built: Arc::default(),
            goes_on: Arc::new(|_| true),
        }
    }

    fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock().unwrap()
    }

    async fn pass(&self, event: &str) -> Result<()> {
        let trouble = {
            let mut world = self.world();
            let point = format!("{}/{event}", world.stage);
            if world
                .routes
                .values()
                .flat_map(|(route, _)| route.ports())
                .any(|port| world.instances.values().all(|(used, _)| *used != port))
            {
                world.losses.push(point.clone());
            }
            world.passed.push(point.clone());
            let sprung = world.traps.iter().position(|(at, _)| *at == point);
            sprung.map(|sprung| world.traps.remove(sprung).1)
        };
        match trouble {
            Some(Trouble::Fail) => bail!("trouble at {event}"),
            Some(trouble) => {
                let (done, wait) = tokio::sync::oneshot::channel();
                self.requests.send((trouble, done))?;
                if wait.await.is_err() {
                    std::future::pending::<()>().await;
                }
            }
            None => {}
        }
        Ok(())
    }

    async fn approach(&self, what: &str) {
        if !(self.goes_on)(what) {
            std::future::pending::<()>().await;
        }
    }

    async fn change(&self, event: &str, change: impl FnOnce(&mut World)) -> Result<()> {
        change(&mut self.world());
        self.pass(event).await
    }

    /// The real stages, but for the two that need git and Docker.
    pub fn parts(&self) -> Plugins {
        let spy = |(name, stage)| {
            let stage = if matches!(name, "clone" | "build") {
                Arc::new(self.clone()) as Arc<dyn Stage>
            } else {
                stage
            };
            (name, Arc::new(Spy(self.clone(), stage)) as Arc<dyn Stage>)
        };
        Plugins {
            stages: Plugins::built_in().stages.into_iter().map(spy).collect(),
            ..Plugins::built_in()
        }
    }
}

#[async_trait]
impl Stage for Fake {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        if context.step.uses == "clone" {
            return Ok(Outcome::Plan(Box::new(
                pipeline::compile(
                    "test",
                    self.pipeline.as_bytes(),
                    &context.services.plugins.plugin_names(),
                )?
                .pipeline,
            )));
        }
        let tag = Artifact::tag_for(&context.app, &context.run);
        self.built.lock().unwrap().insert(tag.clone());
        context.remember(&Artifact { tag, ..Artifact::default() }).await.map(|()| Outcome::Done)
    }

    async fn is_lost(&self, context: &Context) -> Result<bool> {
        let is_here =
            self.built.lock().unwrap().contains(&Artifact::tag_for(&context.app, &context.run));
        Ok(context.step.uses == "build" && !is_here && context.wants_workspace().await?)
    }
}

struct Spy(Fake, Arc<dyn Stage>);

#[async_trait]
impl Stage for Spy {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        self.0.change("before", |world| world.stage = context.step.name.clone()).await?;
        let visit =
            || self.0.world().visits.push((context.app.name.clone(), context.run.entity.id));
        visit();
        let outcome = self.1.run(context).await?;
        visit();
        self.0.pass("after").await.map(|()| outcome)
    }

    async fn undo(&self, context: &Context) -> Result<()> {
        self.0.world().stage = format!("undo {}", context.step.name);
        self.1.undo(context).await
    }

    async fn abandon(&self, context: &Context) -> Result<()> {
        self.1.abandon(context).await
    }

    async fn tidy(&self, context: &Context) -> Result<()> {
        self.0.world().stage = format!("tidy {}", context.step.name);
        self.1.tidy(context).await
    }

    async fn is_lost(&self, context: &Context) -> Result<bool> {
        self.1.is_lost(context).await
    }

    fn cancel_policy(&self, step: &Step) -> CancelPolicy {
        self.1.cancel_policy(step)
    }
}

#[async_trait]
impl Connections for Fake {
    fn host(&self, _: &Server) -> Result<Arc<dyn Host>> {
        Ok(Arc::new(self.clone()))
    }

    async fn runtime(&self, _: &Server, _: RuntimeKind) -> Result<Box<dyn Runtime>> {
        Ok(Box::new(self.clone()))
    }

    fn router(&self, _: &Server) -> Result<Box<dyn Router>> {
        Ok(Box::new(self.clone()))
    }

    async fn docker(&self, _: &Server) -> Result<Docker> {
        no()
    }

    fn builder(&self) -> Builder {
        Builder { connect: Arc::new(|| async { no() }.boxed()), spool: Default::default() }
    }

    fn forget(&self, _: Id<Server>) {}
}

fn no<T>() -> Result<T> {
    Err(anyhow!("a server in memory has no such thing"))
}

#[async_trait]
impl Host for Fake {
    async fn connect(&self, address: &Address) -> io::Result<Box<dyn Connection>> {
        let world = self.world();
        let listener =
            world.instances.values().find(|(port, _)| *address == Address::loopback(*port));
        let (_, version) = listener.ok_or(io::ErrorKind::ConnectionRefused)?;
        let status = if world.sick == Some(*version) { "500 Sick" } else { "200 OK" };
        let (near, mut far) = tokio::io::duplex(4096);
        tokio::spawn(async move {
            far.read_u8().await?;
            far.write_all(format!("HTTP/1.1 {status}\r\ncontent-length: 0\r\n\r\n").as_bytes())
                .await?;
            far.read_to_end(&mut Vec::new()).await
        });
        Ok(Box::new(near))
    }

    async fn exec(&self, _: &[&str], _: Input<'_>, _: &Sink) -> Result<i32> {
        no()
    }

    async fn link(&self, _: &Path, _: &[(String, String)]) -> Result<()> {
        no()
    }

    async fn write_file(&self, _: &Path, _: &[u8], _: u32) -> Result<()> {
        no()
    }

    async fn read_from(&self, _: &Path, _: u64) -> Result<Option<(u64, Vec<u8>)>> {
        no()
    }

    async fn truncate(&self, _: &Path) -> Result<()> {
        no()
    }

    async fn create_dir(&self, _: &Path, _: u32) -> Result<()> {
        no()
    }

    async fn remove(&self, _: &Path) -> Result<()> {
        no()
    }

    fn is_root(&self) -> bool {
        true
    }

    fn breaks(&self) -> u64 {
        0
    }

    fn apart(&self) -> Arc<dyn Host> {
        Arc::new(self.clone())
    }
}

#[async_trait]
impl Runtime for Fake {
    async fn receive(
        &self,
        _: &App,
        artifact: &Artifact,
        _: &Service,
        _: &dyn Output,
    ) -> Result<()> {
        self.approach("upload").await;
        let is_at_hand = self.built.lock().unwrap().contains(&artifact.tag)
            || self.world().artifacts.contains(&artifact.tag);
        assert!(is_at_hand, "{} is on another builder", artifact.tag);
        self.change("receive", |world| world.artifacts.extend([artifact.tag.clone()])).await
    }

    async fn artifacts(&self, _: &App) -> Result<Vec<String>> {
        no()
    }

    async fn usage(&self, _: Instance<'_>) -> Result<Usage> {
        no()
    }

    async fn discard(&self, _: &App, tag: &str) -> Result<()> {
        self.world().artifacts.remove(tag);
        Ok(())
    }

    async fn prepare_migration(&self, _: &Launch, run: Id<Run>, _: &Command) -> Result<()> {
        self.change("prepare", |world| world.migrations.extend([(run, false)])).await
    }

    async fn join_migration(&self, run: Id<Run>, _: &dyn Output) -> Result<Option<i64>> {
        self.pass("journalled").await?;
        let has_started = self.world().migrations.get(&run).copied();
        if has_started == Some(false) {
            self.world().migrations_begun += 1;
            self.change("migration", |world| world.migrations.extend([(run, true)])).await?;
        }
        Ok(has_started.map(|_| 0))
    }

    async fn forget_migration(&self, run: Id<Run>) -> Result<()> {
        self.world().migrations.remove(&run);
        Ok(())
    }

    async fn start(&self, Launch { instance, release, env }: &Launch) -> Result<()> {
        assert!(self.world().artifacts.contains(&release.artifact.tag));
        // Replacing an instance leaves its port empty for a moment.
        self.change("empty", |world| {
            let running = world.instances.remove(&key(instance));
            world.replaced.extend(running.map(|(_, version)| version));
        })
        .await?;
        self.change("start", |world| {
            world.secrets.insert(key(instance), env.get("SECRET").cloned());
            world.instances.extend([(key(instance), (instance.port.unwrap(), release.version))])
        })
        .await
    }

    async fn enable(&self, app: &App, seats: &[Seat], at_boot: bool) -> Result<()> {
        let mut world = self.world();
        world.enabled.retain(|(name, seat)| *name != app.name || !seats.contains(seat));
        world
            .enabled
            .extend(seats.iter().filter(|_| at_boot).map(|seat| (app.name.clone(), seat.clone())));
        Ok(())
    }

    async fn condition(&self, instance: Instance<'_>) -> Result<Condition> {
        Ok(match self.world().instances.get(&key(&instance)) {
            Some((_, version)) => Condition::Running { restarts: 0, version: Some(*version) },
            None => Condition::Down("is not there".into()),
        })
    }

    async fn seats(&self, app: &App) -> Result<Vec<Seat>> {
        let world = self.world();
        let own = world.instances.keys().filter(|(name, _)| *name == app.name);
        Ok(own.map(|(_, seat)| seat.clone()).collect())
    }

    async fn own_address(&self, _: Instance<'_>) -> Result<Address> {
        no()
    }

    async fn logs(&self, _: Instance<'_>, _: u32, _: bool, _: &Sink) -> Result<()> {
        no()
    }

    async fn exec(&self, _: Instance<'_>, _: &[String], _: &[u8], _: &Sink) -> Result<i64> {
        no()
    }

    async fn stop(&self, instance: Instance<'_>, _: Duration) -> Result<()> {
        self.change("stop", |world| world.instances.retain(|held, _| *held != key(&instance))).await
    }

    async fn remove(&self, instance: Instance<'_>) -> Result<()> {
        self.world().enabled.remove(&key(&instance));
        self.change("remove", |world| world.instances.retain(|held, _| *held != key(&instance)))
            .await
    }

    async fn erase(&self, _: &App, _: bool) -> Result<()> {
        no()
    }
}

#[async_trait]
impl Router for Fake {
    async fn publish(&self, _: &[Site], _: &dyn Output) -> Result<Switching> {
        Ok(Switching::ByFile)
    }

    async fn follows_files(&self) -> bool {
        true
    }

    async fn point(&self, app: &str, route: &Route, fence: Option<u64>) -> Result<()> {
        self.approach("switch").await;
        if self.world().routes.get(app).is_some_and(|(_, latest)| fence < *latest) {
            self.world().late_switches += 1;
            bail!("another node has switched it since");
        }
        self.change("route", |world| world.routes.extend([(app.into(), (route.clone(), fence))]))
            .await
    }

    async fn forget(&self, _: &str) -> Result<()> {
        no()
    }

    async fn route(&self, app: &str) -> Result<Route> {
        Ok(self.world().routes.get(app).cloned().unwrap_or_default().0)
    }

    async fn in_flight(&self, _: &[Address]) -> Result<u64> {
        Ok(0)
    }

    async fn set_upstream_port(&self, _: &str, _: Slot, _: u16) -> Result<()> {
        no()
    }

    async fn samples(&self, _: &mut Option<u64>) -> Result<Vec<Sample>> {
        let sample =
            |port| Sample { port, status: 200, took: Duration::from_millis(10), weight: 1 };
        Ok(self.world().routes.values().flat_map(|(route, _)| route.ports()).map(sample).collect())
    }

    async fn reload(&self) -> Result<()> {
        no()
    }

    async fn withdraw(&self, _: bool) -> Result<()> {
        no()
    }
}
