//! The container runtime, in which each process and each task is a Docker container.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result};
use async_trait::async_trait;
use bollard::models::{
    ContainerCreateBody, ContainerInspectResponse, ContainerStateStatusEnum, HostConfig, Mount,
    PortBinding,
};
use bollard::query_parameters::{LogsOptions, RemoveContainerOptions, StopContainerOptions};
use tokio::sync::Mutex;

use super::container_io;
use super::entrypoint::Entrypoint;
use super::image::{ImageSettings, no_health_check};
use super::labels::{self, NAME_LABEL, NAMED_VOLUMES_LABEL, ROLE_LABEL, VERSION_LABEL};
use super::names::{Instance, ProcessName, TaskId, owner_label};
use super::spec::{ProcessSpec, VolumeSpec, assignments};
use super::traits::{Artifacts, Condition, DataPolicy, LogRequest, Processes, Storage, Tasks};
use super::usage::Usage;
use super::volumes::{CopyUp, Volumes};
use crate::host::docker::{self, Builder, Docker, optional};
use crate::host::{Address, Output, ProcessLog, Sink, facts};
use crate::model::{App, Artifact, Server, Service};

/// The container runtime of one server.
pub struct Containers {
    docker: Docker,
    builder: Builder,
    server: String,
    /// Held while volumes are created, because replicas start and stop concurrently.
    volumes_lock: Mutex<()>,
}

impl Containers {
    pub fn new(docker: Docker, builder: Builder, server: &Server) -> Self {
        Self { docker, builder, server: server.name.clone(), volumes_lock: Mutex::default() }
    }

    fn container_name(&self, instance: &Instance) -> String {
        format!("cutover-{}-{}", owner_label(instance.app, &self.server), instance.name)
    }

    /// The container settings that processes and tasks have in common.
    async fn create_body(
        &self,
        spec: &ProcessSpec,
        image: &ImageSettings,
        labels: HashMap<String, String>,
    ) -> Result<ContainerCreateBody> {
        if let Some(network) = &spec.network {
            let existing = optional(self.docker.api.inspect_network(network, None).await)?;
            existing.with_context(|| {
                format!(
                    "there is no Docker network {network}: run `docker network create {network}`"
                )
            })?;
        }
        let mut env = spec.env.clone();
        if let Some(port) = spec.listen_port()? {
            env.insert("PORT".into(), port.to_string());
        }
        let mounts = self.mounts(spec, image).await?;
        let host_config = HostConfig {
            network_mode: spec.network.clone(),
            extra_hosts: Some(vec!["host.docker.internal:host-gateway".into()]),
            log_config: self.docker.log_config(),
            mounts: Some(mounts),
            ulimits: self.docker.ulimits(),
            memory: spec.memory_bytes(),
            memory_swap: spec.memory_bytes(),
            nano_cpus: spec.nano_cpus(),
            ..Default::default()
        };
        Ok(ContainerCreateBody {
            image: Some(spec.image.clone()),
            env: Some(assignments(&env)),
            labels: Some(labels),
            host_config: Some(host_config),
            ..Default::default()
        })
    }

    /// The mounts for the volumes of `spec`. Volumes that are missing are created first.
    async fn mounts(&self, spec: &ProcessSpec, image: &ImageSettings) -> Result<Vec<Mount>> {
        let volumes = Volumes::of_spec(&self.docker, spec);
        let required = volumes.required(&spec.volumes, image);
        {
            let _lock = self.volumes_lock.lock().await;
            if !volumes.all_exist(&required).await? {
                self.prepare_volumes(spec, None, &ProcessLog).await?;
            }
        }
        // For a user other than root, the volumes are filled already, and their owner must stay.
        let copy_up = if image.user.is_some() { CopyUp::Disabled } else { CopyUp::Enabled };
        volumes.mounts(&required, copy_up).await
    }
}

#[async_trait]
impl Artifacts for Containers {
    async fn receive(
        &self,
        _: &App,
        artifact: &Artifact,
        _: &Service,
        out: &dyn Output,
    ) -> Result<()> {
        facts::check_architecture(&artifact.architecture, &self.server, &self.docker.architecture)?;
        if self.docker.image(&artifact.tag).await?.is_some() {
            out.say(&format!("{} has the image", self.server));
            return Ok(());
        }
        self.builder.send(&artifact.tag, &self.docker, &self.server, out).await
    }

    async fn artifacts(&self, app: &App) -> Result<Vec<String>> {
        self.docker.tags_of(app).await
    }

    async fn discard(&self, _: &App, tag: &str) -> Result<()> {
        self.docker.untag(tag).await
    }
}

#[async_trait]
impl Processes for Containers {
    async fn start(&self, name: &ProcessName, spec: &ProcessSpec) -> Result<()> {
        let image = ImageSettings::of_spec(&self.docker, spec).await?;
        let entrypoint = Entrypoint::of_process(spec, &image)?;
        let mut labels = labels::of_process(&self.docker, name, spec);
        labels.extend(self.docker.labels(&[("owner", &owner_label(&spec.app, &self.server))]));
        labels.insert(NAME_LABEL.into(), name.to_string());

        let mut body = self.create_body(spec, &image, labels).await?;
        let host_config = body.host_config.get_or_insert_default();
        host_config.restart_policy = docker::restart_unless_stopped();
        host_config.init = Some(spec.init);
        if let Some((host_port, container_port)) = spec.host_port.zip(spec.listen_port()?) {
            publish_on_loopback(&mut body, host_port, container_port);
        }
        if !spec.image_health_check {
            body.healthcheck = no_health_check();
        }
        body.stop_signal = spec.stop_signal.map(|signal| signal.to_string());
        // This applies when something other than Cutover stops the container, such as a shutdown.
        body.stop_timeout = Some(whole_seconds(spec.stop_timeout).into());

        let instance = Instance { app: &spec.app, name: name.clone(), port: spec.host_port };
        let container = self.container_name(&instance);
        if self.docker.container(&container).await?.is_some() {
            self.stop(&instance, spec.stop_timeout).await?;
            self.remove(&instance).await?;
        }
        container_io::create(&self.docker, &container, body, entrypoint).await?;
        self.docker.start(&container).await
    }

    async fn processes(&self, app: &App) -> Result<Vec<ProcessName>> {
        let owner = owner_label(app, &self.server);
        let containers = self.docker.containers_with("owner", &owner).await?;
        let labels = containers.iter().filter_map(|container| container.labels.as_ref());
        Ok(labels.filter_map(|labels| labels.get(NAME_LABEL)?.parse().ok()).collect())
    }

    async fn condition(&self, instance: &Instance<'_>) -> Result<Condition> {
        let Some(container) = self.docker.container(&self.container_name(instance)).await? else {
            return Ok(Condition::missing());
        };
        let out_of_memory =
            container.state.as_ref().is_some_and(|state| state.oom_killed == Some(true));
        Ok(match docker::exit_code(&container) {
            Some(_) if out_of_memory => Condition::Down("ran out of memory".into()),
            Some(code) => Condition::Down(format!("exited with code {code}")),
            None => Condition::Running {
                restarts: container.restart_count.unwrap_or(0).unsigned_abs(),
                version: label(&container, VERSION_LABEL).and_then(|text| text.parse().ok()),
            },
        })
    }

    async fn usage(&self, instance: &Instance<'_>) -> Result<Usage> {
        Usage::of_container(&self.docker, &self.container_name(instance)).await
    }

    async fn own_address(&self, instance: &Instance<'_>) -> Result<Address> {
        let container = self.docker.container(&self.container_name(instance)).await?;
        container.and_then(container_address).context("the instance has no address")
    }

    async fn logs(&self, instance: &Instance<'_>, request: LogRequest, sink: &Sink) -> Result<()> {
        let options = container_io::log_options(request);
        let docker = if request.follow { self.docker.dedicated()? } else { self.docker.clone() };
        let output = docker.api.logs(&self.container_name(instance), Some(options));
        container_io::forward(output, sink).await
    }

    async fn exec(
        &self,
        instance: &Instance<'_>,
        command: &[String],
        input: &[u8],
        sink: &Sink,
    ) -> Result<i64> {
        container_io::exec(&self.docker, &self.container_name(instance), command, input, sink).await
    }

    async fn stop(&self, instance: &Instance<'_>, grace: Duration) -> Result<()> {
        let api = self.docker.api.clone().with_timeout(grace + self.docker.api.timeout());
        let options = StopContainerOptions { t: Some(whole_seconds(grace)), signal: None };
        optional(api.stop_container(&self.container_name(instance), Some(options)).await)?;
        Ok(())
    }

    async fn remove(&self, instance: &Instance<'_>) -> Result<()> {
        let name = self.container_name(instance);
        let Some(container) = self.docker.container(&name).await? else { return Ok(()) };
        if label(&container, NAMED_VOLUMES_LABEL).is_some() {
            return self.docker.remove(&name).await;
        }
        let _lock = self.volumes_lock.lock().await;
        Volumes::of_app(&self.docker, instance.app).alias_anonymous(&ProcessLog).await?;
        let keep_volumes = RemoveContainerOptions { force: true, v: false, link: false };
        optional(self.docker.api.remove_container(&name, Some(keep_volumes)).await)?;
        Ok(())
    }
}

#[async_trait]
impl Tasks for Containers {
    async fn begin(&self, id: &TaskId, spec: &ProcessSpec) -> Result<()> {
        let image = ImageSettings::of_spec(&self.docker, spec).await?;
        let mut labels = labels::of_spec(&self.docker, spec);
        labels.insert(ROLE_LABEL.into(), id.kind.into());
        let mut body = self.create_body(spec, &image, labels).await?;
        body.healthcheck = no_health_check();
        let entrypoint = Entrypoint::of_task(spec, &image);
        container_io::create(&self.docker, &task_container(id), body, entrypoint).await
    }

    async fn join(&self, id: &TaskId, out: &dyn Output) -> Result<Option<i64>> {
        let name = task_container(id);
        let Some(container) = self.docker.container(&name).await? else { return Ok(None) };
        let status = container.state.and_then(|state| state.status);
        if status == Some(ContainerStateStatusEnum::CREATED) {
            self.docker.start(&name).await?;
        }
        let options =
            LogsOptions { follow: true, stdout: true, stderr: true, ..Default::default() };
        let output = self.docker.api.logs(&name, Some(options));
        Ok(Some(container_io::follow(&self.docker, &name, output, out).await?))
    }

    async fn forget(&self, _: &App, id: &TaskId) -> Result<()> {
        self.docker.remove(&task_container(id)).await
    }
}

#[async_trait]
impl Storage for Containers {
    async fn prepare_volumes(
        &self,
        spec: &ProcessSpec,
        live: Option<&VolumeSpec>,
        out: &dyn Output,
    ) -> Result<()> {
        let Some(image) = ImageSettings::find(&self.docker, &spec.image).await? else {
            return Ok(());
        };
        let volumes = Volumes::of_spec(&self.docker, spec);
        let required = volumes.required(&spec.volumes, &image);
        volumes.alias_anonymous(out).await?;
        volumes.create_missing(&required, live, out).await?;
        if let Some(user) = &image.user
            && !required.is_empty()
        {
            volumes.set_owner(user, &spec.image, &required, out).await?;
        }
        Ok(())
    }

    async fn remove_app(&self, app: &App, data: DataPolicy) -> Result<()> {
        match data {
            DataPolicy::Keep => Ok(()),
            DataPolicy::Purge => Volumes::of_app(&self.docker, app).purge().await,
        }
    }
}

fn task_container(id: &TaskId) -> String {
    format!("cutover-{id}")
}

/// Publishes a port on loopback only. Published on every address, it would bypass the firewall.
fn publish_on_loopback(body: &mut ContainerCreateBody, host_port: u16, container_port: u16) {
    let exposed = format!("{container_port}/tcp");
    let binding =
        PortBinding { host_ip: Some("127.0.0.1".into()), host_port: Some(host_port.to_string()) };
    let host_config = body.host_config.get_or_insert_default();
    host_config.port_bindings = Some([(exposed.clone(), Some(vec![binding]))].into());
    body.exposed_ports = Some(vec![exposed]);
}

/// The container's own IP address, with the port that it publishes.
fn container_address(container: ContainerInspectResponse) -> Option<Address> {
    let exposed = container.host_config?.port_bindings?.into_keys().next()?;
    let port = exposed.trim_end_matches("/tcp").parse().ok()?;
    let ip = container.network_settings?.networks?.into_values().next()?.ip_address?;
    if ip.is_empty() { None } else { Some(Address::Tcp(ip, port)) }
}

fn label<'a>(container: &'a ContainerInspectResponse, name: &str) -> Option<&'a String> {
    container.config.as_ref()?.labels.as_ref()?.get(name)
}

/// Rounds a duration up to whole seconds.
fn whole_seconds(time: Duration) -> i32 {
    time.as_millis().div_ceil(1000).try_into().unwrap_or(i32::MAX)
}
