//! The Swarm runtime: a slot is a service on an overlay network, and so is each of its workers.
//!
//! Swarm places the tasks, restarts them and chooses which to stop. So a seat here is not one
//! task, but one more replica: the service has as many as its label lists seats.

mod defaults;
mod images;
pub mod members;
mod service;
mod tasks;
mod volumes;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use async_trait::async_trait;

use tasks::Task;
use tokio::sync::Mutex;

use super::volumes::Copying;
use super::{Condition, Containers, Instance, Launch, Runtime, Usage, task};
use crate::host::docker::{Builder, Docker, RegistryCredentials};
use crate::host::retry::Retry;
use crate::host::{Address, Output, ProcessLog, Sink};
use crate::model::{self, App, Artifact, Command, Id, Release, Run, Seat, Server, Service};

const POLL: Duration = Duration::from_millis(100);
/// How long a task may find no node, and how long one that has a node may take to pull and start.
const PLACING_TIME: Duration = Duration::from_secs(10);
const STARTING_TIME: Duration = Duration::from_secs(600);
/// Before its SIGTERM, Swarm gives a task's name time to leave every node's DNS.
const STOPPING_TIME: Duration = Duration::from_secs(10);

/// What the runtime needs beyond the manager.
#[async_trait]
pub trait SwarmDependencies: Send + Sync {
    async fn engine_of(&self, server: &Server, peer: &model::Peer) -> Result<Docker>;

    async fn logins(&self, app: &App) -> Result<RegistryCredentials>;
}

pub struct Swarm {
    server: Server,
    settings: model::Swarm,
    manager: Docker,
    builder: Builder,
    surroundings: Arc<dyn SwarmDependencies>,
    /// Held while a service is read and written back.
    changing: Mutex<()>,
}

impl Swarm {
    pub fn new(
        server: &Server,
        settings: &model::Swarm,
        manager: Docker,
        builder: Builder,
        surroundings: Arc<dyn SwarmDependencies>,
    ) -> Self {
        let (server, settings) = (server.clone(), settings.clone());
        Self { server, settings, manager, builder, surroundings, changing: Mutex::default() }
    }

    /// One machine, for what is no service: its images and volumes, and on the manager, migrations.
    fn on(&self, docker: &Docker) -> Containers {
        Containers::new(docker.clone(), self.builder.clone(), &self.server)
    }

    fn name(&self, Instance { app, seat, .. }: Instance) -> String {
        self.server.service_name(&app.name, seat.slot, seat.worker.as_deref())
    }

    /// The service's tasks, oldest first, and the running one that stands for the instance.
    async fn find(&self, instance: Instance<'_>) -> Result<Option<(Vec<Task>, Option<Task>)>> {
        let name = self.name(instance);
        let seats = self.seats_of(&name).await?;
        let Some(rank) = seats.iter().position(|seat| seat == instance.seat) else {
            return Ok(None);
        };
        let all = tasks::of(&self.manager, &name).await?;
        let own = all.iter().filter(|task| task.is_serving()).nth(rank).cloned();
        Ok(Some((all, own)))
    }

    async fn task(&self, instance: Instance<'_>) -> Result<Task> {
        let task = self.find(instance).await?.and_then(|(_, own)| own);
        task.with_context(|| format!("{} has no running task", instance.seat))
    }

    /// Waits until the instance's task runs, or one has exited, which the health check then tells of.
    async fn await_task(&self, instance: Instance<'_>, earlier: &[Task]) -> Result<()> {
        let began = Instant::now();
        loop {
            let (mut all, own) = self.find(instance).await?.context("the service was removed")?;
            all.retain(|task| {
                earlier.iter().all(|known| known.id != task.id || !known.has_ended())
            });
            if own.is_some() || all.iter().any(Task::has_exited) {
                return Ok(());
            }
            let is_stuck = |task: &&Task| {
                task.was_rejected() || (task.is_unplaced() && began.elapsed() > PLACING_TIME)
            };
            if let Some(task) = all.iter().find(is_stuck) {
                bail!("{} {}", instance.seat, task.plight());
            }
            ensure!(
                began.elapsed() < STARTING_TIME,
                "Swarm has not started {} in time",
                instance.seat
            );
            tokio::time::sleep(POLL).await;
        }
    }
}

#[async_trait]
impl Runtime for Swarm {
    async fn receive(
        &self,
        app: &App,
        artifact: &Artifact,
        service: &Service,
        out: &dyn Output,
    ) -> Result<()> {
        self.on(&self.manager).receive(app, artifact, service, out).await?;
        self.spread(app, artifact, out).await
    }

    /// A machine that was down during the upload, or has joined since, may be given a task at any time.
    async fn resupply(&self, app: &App, release: &Release, out: &dyn Output) -> Result<()> {
        match self.settings.registry {
            Some(_) => Ok(()),
            None => self.receive(app, &release.artifact, &release.service, out).await,
        }
    }

    async fn artifacts(&self, app: &App) -> Result<Vec<String>> {
        let mut tags = Vec::new();
        for docker in self.engines().await? {
            tags.extend(docker.tags_of(app).await?);
        }
        Ok(tags)
    }

    async fn discard(&self, _: &App, tag: &str) -> Result<()> {
        let retry = Retry::every(POLL).timeout(STOPPING_TIME);
        for docker in self.engines().await? {
            for name in self.in_registry(tag).iter().map(String::as_str).chain([tag]) {
                // Swarm removes a task's container a moment after the task has ended.
                retry.run(|| docker.untag(name), |_| true).await?;
            }
        }
        Ok(())
    }

    async fn prepare_volumes(
        &self,
        app: &App,
        release: &Release,
        live: Option<&Service>,
        out: &dyn Output,
    ) -> Result<()> {
        self.copy_unnamed_volumes(app, Copying::Anew, out).await?;
        self.make_volumes(app, release, live, out).await
    }

    async fn prepare_migration(
        &self,
        launch: &Launch,
        run: Id<Run>,
        command: &Command,
    ) -> Result<()> {
        self.copy_unnamed_volumes(launch.instance.app, Copying::Once, &ProcessLog).await?;
        self.on(&self.manager).prepare_migration(launch, run, command).await
    }

    async fn join_migration(&self, run: Id<Run>, out: &dyn Output) -> Result<Option<i64>> {
        self.on(&self.manager).join_migration(run, out).await
    }

    async fn forget_migration(&self, run: Id<Run>) -> Result<()> {
        self.on(&self.manager).forget_migration(run).await
    }

    async fn start(&self, launch: &Launch) -> Result<()> {
        let name = self.name(launch.instance);
        if self.empty_if_outdated(&name, launch.release).await? {
            self.remove_if_empty(&name).await?;
        }
        let earlier = tasks::of(&self.manager, &name).await?;
        self.add_seat(launch).await?;
        self.await_task(launch.instance, &earlier).await
    }

    /// Swarm brings its services back by itself.
    async fn enable(&self, _: &App, _: &[Seat], _: bool) -> Result<()> {
        Ok(())
    }

    async fn condition(&self, instance: Instance<'_>) -> Result<Condition> {
        let (all, own) = self.find(instance).await?.unwrap_or_default();
        let troubled = tasks::troubled(&all);
        Ok(match (own, troubled) {
            (Some(own), _) => Condition::Running {
                version: own.version(),
                restarts: all.iter().filter(|task| task.has_exited()).count() as u64,
            },
            (None, Some(task)) => Condition::Down(task.plight()),
            (None, None) => Condition::Down("is not there".into()),
        })
    }

    async fn usage(&self, instance: Instance<'_>) -> Result<Usage> {
        let read = async {
            let task = self.task(instance).await?;
            Usage::of_container(&self.engine_on(&task.node).await?, task.container()).await
        };
        Ok(read.await.unwrap_or_default())
    }

    async fn seats(&self, app: &App) -> Result<Vec<Seat>> {
        self.all_seats(app).await
    }

    async fn own_address(&self, instance: Instance<'_>) -> Result<Address> {
        self.task(instance)
            .await?
            .address(&self.server.overlay())
            .context("the task has no address")
    }

    async fn dial_address(&self, instance: Instance<'_>) -> Result<Address> {
        self.own_address(instance).await
    }

    /// None while some of the slot stays: which task goes is Swarm's choice, and the slot keeps its traffic.
    async fn upstreams(&self, instances: &[Instance<'_>]) -> Result<Vec<Address>> {
        let mut names: Vec<_> =
            instances.iter().filter(|one| one.seat.is_web()).map(|one| self.name(*one)).collect();
        names.dedup();
        let mut addresses = Vec::new();
        for name in names {
            if self
                .seats_of(&name)
                .await?
                .iter()
                .all(|seat| instances.iter().any(|one| one.seat == seat))
            {
                let tasks = tasks::of(&self.manager, &name).await?;
                addresses.extend(
                    tasks
                        .iter()
                        .filter(|task| !task.has_ended())
                        .filter_map(|task| task.address(&self.server.overlay())),
                );
            }
        }
        Ok(addresses)
    }

    async fn logs(
        &self,
        instance: Instance<'_>,
        lines: u32,
        follow: bool,
        sink: &Sink,
    ) -> Result<()> {
        let (all, own) = self.find(instance).await?.unwrap_or_default();
        let Some(task) = own.or(all.into_iter().rfind(Task::has_exited)) else { return Ok(()) };
        let options = task::last_lines(lines, follow);
        let docker = if follow { self.manager.dedicated()? } else { self.manager.clone() };
        task::pass_on(docker.api.task_logs(&task.id, Some(options)), sink).await
    }

    async fn exec(
        &self,
        instance: Instance<'_>,
        command: &[String],
        input: &[u8],
        sink: &Sink,
    ) -> Result<i64> {
        let task = self.task(instance).await?;
        task::exec(&self.engine_on(&task.node).await?, task.container(), command, input, sink).await
    }

    async fn stop(&self, instance: Instance<'_>, grace: Duration) -> Result<()> {
        let name = self.name(instance);
        let retry = Retry::every(POLL).timeout(grace + STOPPING_TIME);
        {
            let _alone = self.changing.lock().await;
            self.copy_unnamed_volumes(instance.app, Copying::Once, &ProcessLog).await?;
        }
        self.drop_seat(&name, instance.seat).await?;
        let ready = members::list(&self.manager).await?;
        let lingers = |task: &Task| task.is_leaving() && !task.is_stranded(&ready);
        let settled = || async {
            let seats = self.seats_of(&name).await?;
            let all = tasks::of(&self.manager, &name).await?;
            let is_settled = !all.iter().any(lingers)
                && all.iter().filter(|task| task.is_serving()).count() <= seats.len();
            Ok(is_settled.then_some(()))
        };
        retry.poll(settled).await?;
        self.remove_if_empty(&name).await
    }

    /// Swarm has no way to end a task at once.
    async fn remove(&self, instance: Instance<'_>) -> Result<()> {
        self.stop(instance, Duration::ZERO).await
    }

    async fn erase(&self, app: &App, purge: bool) -> Result<()> {
        for docker in self.engines().await? {
            self.on(&docker).erase(app, purge).await?;
        }
        Ok(())
    }
}
