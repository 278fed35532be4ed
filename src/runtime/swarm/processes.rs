//! Runs long-running processes as the replicas of Swarm services.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use async_trait::async_trait;

use super::cluster::{POLL_INTERVAL, STOP_MARGIN, Swarm};
use super::service_spec::RELEASE_ID_LABEL;
use super::task_status::{self, SwarmTask};
use super::{members, services};
use crate::host::docker::api_error;
use crate::host::retry::Retry;
use crate::host::{Address, ProcessLog, Sink};
use crate::model::{App, Seat};
use crate::runtime::container_io;
use crate::runtime::labels::NAME_LABEL;
use crate::runtime::names::{Instance, ProcessName};
use crate::runtime::spec::ProcessSpec;
use crate::runtime::traits::{Condition, LogRequest, Processes};
use crate::runtime::usage::Usage;
use crate::runtime::volumes::CopyMode;

/// How long a task may wait to be assigned to a node.
const PLACEMENT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a task that has a node may take to pull its image and start.
const START_TIMEOUT: Duration = Duration::from_secs(600);

/// The Swarm tasks of the service that an instance belongs to.
#[derive(Default)]
struct ServiceTasks {
    /// All of the service's tasks, oldest first.
    all: Vec<SwarmTask>,
    /// The running task that currently stands for the instance.
    own: Option<SwarmTask>,
}

impl Swarm {
    /// Returns `None` if the instance is not a replica of any service.
    async fn service_tasks(&self, instance: &Instance<'_>) -> Result<Option<ServiceTasks>> {
        let service = self.service_name(instance.app, &instance.name);
        let replicas = self.replicas_of(&service).await?;
        let Some(index) = replicas.iter().position(|name| *name == instance.name) else {
            return Ok(None);
        };
        let all = task_status::list(&self.manager, &service).await?;
        let own = all.iter().filter(|task| task.is_running()).nth(index).cloned();
        Ok(Some(ServiceTasks { all, own }))
    }

    async fn running_task(&self, instance: &Instance<'_>) -> Result<SwarmTask> {
        let task = self.service_tasks(instance).await?.and_then(|tasks| tasks.own);
        task.with_context(|| format!("{} has no running task", instance.name))
    }

    /// Scales the service to zero unless it runs the release of `spec`, and returns whether it
    /// did so. A service that comes from no release is always replaced.
    async fn empty_if_outdated(&self, service: &str, spec: &ProcessSpec) -> Result<bool> {
        let _lock = self.service_lock.lock().await;
        let Some(existing) = self.service(service).await? else { return Ok(false) };
        let running = services::label(&existing, RELEASE_ID_LABEL);
        if spec.release.is_some_and(|release| running == Some(&release.id.to_string())) {
            return Ok(false);
        }
        self.update_replicas(service, Vec::clear).await?;
        Ok(true)
    }

    /// Creates the service, or adds a replica to it and leaves its other tasks running.
    async fn add_replica(&self, name: &ProcessName, spec: &ProcessSpec) -> Result<()> {
        let _lock = self.service_lock.lock().await;
        let service = self.service_name(&spec.app, name);
        if self.service(&service).await?.is_some() {
            let add = |names: &mut Vec<ProcessName>| {
                if !names.contains(name) {
                    names.push(name.clone());
                }
            };
            return self.update_replicas(&service, add).await;
        }
        let image = self.image_reference(spec).await?;
        self.read_defaults().await?;
        let registries = self.dependencies.registry_credentials(&spec.app).await?;
        let credentials = if self.nodes_pull(spec) { registries.for_image(&image) } else { None };
        let service_spec = self.service_spec(name, spec, image).await?;
        let service_spec = services::with_replicas(service_spec, std::slice::from_ref(name));
        self.manager.api.create_service(service_spec, credentials).await.map_err(api_error)?;
        Ok(())
    }

    /// Waits until the instance's task runs, or until a task exits, which the health check then
    /// reports. Tasks that had already ended in `earlier` are ignored.
    async fn wait_for_task(&self, instance: &Instance<'_>, earlier: &[SwarmTask]) -> Result<()> {
        let name = &instance.name;
        let started = Instant::now();
        loop {
            let tasks = self.service_tasks(instance).await?;
            let ServiceTasks { mut all, own } = tasks.context("the service was removed")?;
            all.retain(|task| !earlier.iter().any(|old| old.id == task.id && old.has_ended()));
            if own.is_some() || all.iter().any(SwarmTask::has_exited) {
                return Ok(());
            }
            let is_stuck = |task: &&SwarmTask| {
                task.was_rejected() || (task.is_unplaced() && started.elapsed() > PLACEMENT_TIMEOUT)
            };
            if let Some(task) = all.iter().find(is_stuck) {
                bail!("{name} {}", task.failure_reason());
            }
            ensure!(started.elapsed() < START_TIMEOUT, "Swarm has not started {name} in time");
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }
}

#[async_trait]
impl Processes for Swarm {
    async fn start(&self, name: &ProcessName, spec: &ProcessSpec) -> Result<()> {
        let service = self.service_name(&spec.app, name);
        if self.empty_if_outdated(&service, spec).await? {
            self.remove_if_empty(&service).await?;
        }
        let earlier = task_status::list(&self.manager, &service).await?;
        self.add_replica(name, spec).await?;
        let instance = Instance { app: &spec.app, name: name.clone(), port: spec.host_port };
        self.wait_for_task(&instance, &earlier).await
    }

    async fn processes(&self, app: &App) -> Result<Vec<ProcessName>> {
        let mut processes = Vec::new();
        for service in self.services_of(app).await? {
            let mut names = services::replica_names(&service);
            // An emptied service is listed as its first replica, so that it gets removed too.
            if names.is_empty() {
                let first = services::label(&service, NAME_LABEL);
                names.extend(first.and_then(|name| name.parse().ok()));
            }
            processes.extend(names);
        }
        Ok(processes)
    }

    async fn condition(&self, instance: &Instance<'_>) -> Result<Condition> {
        let ServiceTasks { all, own } = self.service_tasks(instance).await?.unwrap_or_default();
        if let Some(own) = own {
            let restarts = all.iter().filter(|task| task.has_exited()).count() as u64;
            return Ok(Condition::Running { restarts, version: own.version() });
        }
        Ok(match task_status::most_relevant_failure(&all) {
            Some(task) => Condition::Down(task.failure_reason()),
            None => Condition::missing(),
        })
    }

    async fn usage(&self, instance: &Instance<'_>) -> Result<Usage> {
        let read = async {
            let task = self.running_task(instance).await?;
            Usage::of_container(&self.node_docker(&task.node).await?, task.container()).await
        };
        Ok(read.await.unwrap_or_default())
    }

    async fn own_address(&self, instance: &Instance<'_>) -> Result<Address> {
        let task = self.running_task(instance).await?;
        task.address(&self.server.overlay()).context("the task has no address")
    }

    async fn dial_address(&self, instance: &Instance<'_>) -> Result<Address> {
        self.own_address(instance).await
    }

    /// Leaves out a service unless all of its replicas are among `instances`. While some stay,
    /// the slot keeps its traffic, and Swarm chooses which task goes.
    async fn upstreams(&self, instances: &[Instance<'_>]) -> Result<Vec<Address>> {
        let mut web_services: Vec<_> = instances
            .iter()
            .filter(|instance| instance.name.seat().is_some_and(Seat::is_web))
            .map(|instance| self.service_name(instance.app, &instance.name))
            .collect();
        web_services.dedup();
        let is_included = |name| instances.iter().any(|instance| instance.name == name);
        let overlay = self.server.overlay();
        let mut addresses = Vec::new();
        for service in web_services {
            if self.replicas_of(&service).await?.into_iter().all(is_included) {
                let mut tasks = task_status::list(&self.manager, &service).await?;
                tasks.retain(|task| !task.has_ended());
                addresses.extend(tasks.iter().filter_map(|task| task.address(&overlay)));
            }
        }
        Ok(addresses)
    }

    async fn logs(&self, instance: &Instance<'_>, request: LogRequest, sink: &Sink) -> Result<()> {
        let ServiceTasks { all, own } = self.service_tasks(instance).await?.unwrap_or_default();
        let Some(task) = own.or(all.into_iter().rfind(SwarmTask::has_exited)) else {
            return Ok(());
        };
        let options = container_io::log_options(request);
        let docker = if request.follow { self.manager.dedicated()? } else { self.manager.clone() };
        container_io::forward(docker.api.task_logs(&task.id, Some(options)), sink).await
    }

    async fn exec(
        &self,
        instance: &Instance<'_>,
        command: &[String],
        input: &[u8],
        sink: &Sink,
    ) -> Result<i64> {
        let task = self.running_task(instance).await?;
        let docker = self.node_docker(&task.node).await?;
        container_io::exec(&docker, task.container(), command, input, sink).await
    }

    async fn stop(&self, instance: &Instance<'_>, grace: Duration) -> Result<()> {
        let service = self.service_name(instance.app, &instance.name);
        let retry = Retry::every(POLL_INTERVAL).timeout(grace + STOP_MARGIN);
        {
            let _lock = self.service_lock.lock().await;
            self.copy_anonymous_volumes(instance.app, CopyMode::IfMissing, &ProcessLog).await?;
        }
        {
            let _lock = self.service_lock.lock().await;
            let remove = |names: &mut Vec<_>| names.retain(|name| *name != instance.name);
            self.update_replicas(&service, remove).await?;
        }
        let members = members::list(&self.manager).await?;
        let is_stopping = |task: &SwarmTask| task.is_stopping() && !task.is_on_down_node(&members);
        let has_settled = || async {
            let replicas = self.replicas_of(&service).await?;
            let tasks = task_status::list(&self.manager, &service).await?;
            let running = tasks.iter().filter(|task| task.is_running()).count();
            Ok((!tasks.iter().any(is_stopping) && running <= replicas.len()).then_some(()))
        };
        retry.poll(has_settled).await?;
        self.remove_if_empty(&service).await
    }

    /// Stops the instance, because Swarm has no way to kill a task at once.
    async fn remove(&self, instance: &Instance<'_>) -> Result<()> {
        self.stop(instance, Duration::ZERO).await
    }
}
