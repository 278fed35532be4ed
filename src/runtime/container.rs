//! The container runtime: an instance is a Docker container with one port on loopback.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;
use bollard::models::{
    ContainerCreateBody, ContainerInspectResponse, ContainerStateStatusEnum, HostConfig,
    PortBinding,
};
use bollard::query_parameters::{LogsOptions, RemoveContainerOptions, StopContainerOptions};
use tokio::sync::Mutex;

use super::container_files::ContainerFiles;
use super::image::{ImageSettings, no_health_check};
use super::process::Process;
use super::volumes::{NAMED_LABEL, Volumes};
use super::{Condition, Instance, Launch, Runtime, Usage, assignments, task};
use crate::host::docker::{self, Builder, Docker, optional};
use crate::host::{Address, Output, ProcessLog, Sink, facts};
use crate::model::{App, Artifact, Command, Id, Release, Run, Seat, Server, Service};

pub struct Containers {
    docker: Docker,
    builder: Builder,
    server: String,
    /// Held while volumes are made, as replicas start and stop side by side.
    volumes_lock: Mutex<()>,
}

fn migration_name(run: Id<Run>) -> String {
    format!("cutover-migrate-{run}")
}

/// Servers can share one Docker, so the name holds the server's too.
pub(super) fn owner(app: &App, server: &str) -> String {
    format!("{}-{server}", app.unique_name())
}

fn label<'a>(container: &'a ContainerInspectResponse, name: &str) -> Option<&'a String> {
    container.config.as_ref()?.labels.as_ref()?.get(name)
}

fn whole_seconds(time: Duration) -> i32 {
    time.as_millis().div_ceil(1000).try_into().unwrap_or(i32::MAX)
}

impl Containers {
    pub fn new(docker: Docker, builder: Builder, server: &Server) -> Self {
        Self { docker, builder, server: server.name.clone(), volumes_lock: Mutex::default() }
    }

    fn name(&self, instance: Instance) -> String {
        format!("cutover-{}-{}", owner(instance.app, &self.server), instance.seat)
    }

    /// What an instance and a migration have in common.
    async fn body(
        &self,
        launch: &Launch<'_>,
        image: &ImageSettings,
        labels: &[(&str, &str)],
    ) -> Result<ContainerCreateBody> {
        let Launch { instance: Instance { app, seat, .. }, release, env } = launch;
        if let Some(network) = &app.network {
            let known = optional(self.docker.api.inspect_network(network, None).await)?;
            known.with_context(|| {
                format!(
                    "there is no Docker network {network}: run `docker network create {network}`"
                )
            })?;
        }
        let mut env = env.clone();
        if seat.is_web() && release.service.web {
            env.insert(
                "PORT".into(),
                release.port().map_err(|mistake| anyhow!(mistake))?.to_string(),
            );
        }
        let volumes = Volumes { docker: &self.docker, app };
        let wanted = volumes.wanted(&release.service, image);
        {
            let _lock = self.volumes_lock.lock().await;
            if !volumes.all_exist(&wanted).await? {
                self.make_volumes(app, release, None, &ProcessLog).await?;
            }
        }
        // For another user than root they have been filled, and given an owner that must stay.
        let mounts = volumes.mounts(&wanted, image.user.is_some()).await?;
        let memory = release.service.memory.map(|size| size.bytes());
        let host = HostConfig {
            network_mode: app.network.clone(),
            extra_hosts: Some(vec!["host.docker.internal:host-gateway".into()]),
            log_config: self.docker.log_config(),
            mounts: Some(mounts),
            ulimits: self.docker.ulimits(),
            memory,
            memory_swap: memory,
            nano_cpus: release.service.cpus.map(|cores| (cores * 1e9) as i64),
            ..Default::default()
        };
        let version = release.version.to_string();
        let mut labels =
            self.docker.labels(&[&[("app", &*app.name), ("release", &version)], labels].concat());
        labels.insert(NAMED_LABEL.into(), "true".into());
        Ok(ContainerCreateBody {
            image: Some(release.artifact.tag.clone()),
            env: Some(assignments(&env)),
            labels: Some(labels),
            host_config: Some(host),
            ..Default::default()
        })
    }

    async fn make_volumes(
        &self,
        app: &App,
        release: &Release,
        live: Option<&Service>,
        out: &dyn Output,
    ) -> Result<()> {
        let tag = &release.artifact.tag;
        let Some(image) = ImageSettings::find(&self.docker, tag).await? else { return Ok(()) };
        let volumes = Volumes { docker: &self.docker, app };
        let wanted = volumes.wanted(&release.service, &image);
        volumes.alias_unnamed(out).await?;
        volumes.create_missing(&wanted, live, out).await?;
        match &image.user {
            Some(user) if !wanted.is_empty() => volumes.give_to(user, tag, &wanted, out).await,
            _ => Ok(()),
        }
    }

    /// Only a container can show whether its image has a shell, so one with none is made twice.
    async fn create(&self, name: &str, body: ContainerCreateBody, process: Process) -> Result<()> {
        let running = |line| ContainerCreateBody { entrypoint: Some(line), ..body.clone() };
        let mut with_shell = running(process.with_shell);
        with_shell.env.get_or_insert_default().extend(process.more_variables);
        self.docker.create(name, with_shell).await?;
        if !(ContainerFiles { docker: &self.docker, container: name }).has_shell().await? {
            self.docker.create(name, running(process.without_shell?)).await?;
        }
        Ok(())
    }
}

#[async_trait]
impl Runtime for Containers {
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

    async fn usage(&self, instance: Instance<'_>) -> Result<Usage> {
        Usage::of_container(&self.docker, &self.name(instance)).await
    }

    async fn discard(&self, _: &App, tag: &str) -> Result<()> {
        self.docker.untag(tag).await
    }

    async fn prepare_volumes(
        &self,
        app: &App,
        release: &Release,
        live: Option<&Service>,
        out: &dyn Output,
    ) -> Result<()> {
        self.make_volumes(app, release, live, out).await
    }

    async fn prepare_migration(
        &self,
        launch: &Launch,
        run: Id<Run>,
        command: &Command,
    ) -> Result<()> {
        let image = ImageSettings::read(&self.docker, &launch.release.artifact.tag).await?;
        let mut body = self.body(launch, &image, &[("role", "migrate")]).await?;
        body.healthcheck = no_health_check();
        let process = Process::of_task(&launch.release.service, &image, command);
        self.create(&migration_name(run), body, process).await
    }

    async fn join_migration(&self, run: Id<Run>, out: &dyn Output) -> Result<Option<i64>> {
        let name = migration_name(run);
        let Some(container) = self.docker.container(&name).await? else { return Ok(None) };
        if container.state.and_then(|state| state.status) == Some(ContainerStateStatusEnum::CREATED)
        {
            self.docker.start(&name).await?;
        }
        let options =
            LogsOptions { follow: true, stdout: true, stderr: true, ..Default::default() };
        task::follow(&self.docker, &name, self.docker.api.logs(&name, Some(options)), out)
            .await
            .map(Some)
    }

    async fn forget_migration(&self, run: Id<Run>) -> Result<()> {
        self.docker.remove(&migration_name(run)).await
    }

    async fn start(&self, launch: &Launch) -> Result<()> {
        let Launch { instance, release, .. } = launch;
        let labels =
            [("owner", &*owner(instance.app, &self.server)), ("seat", &instance.seat.to_string())];
        let image = ImageSettings::read(&self.docker, &release.artifact.tag).await?;
        let process = Process::of_instance(launch, &image)?;
        let mut body = self.body(launch, &image, &labels).await?;
        let host = body.host_config.get_or_insert_default();
        host.restart_policy = docker::restart_unless_stopped();
        host.init = Some(release.service.init);
        if let Some(port) = instance.port {
            let inner = format!("{}/tcp", release.port().map_err(|mistake| anyhow!(mistake))?);
            // A port that is published on every address would also go round the firewall.
            let outer = PortBinding {
                host_ip: Some("127.0.0.1".into()),
                host_port: Some(port.to_string()),
            };
            host.port_bindings = Some([(inner.clone(), Some(vec![outer]))].into());
            body.exposed_ports = Some(vec![inner]);
        }
        if !instance.seat.is_web() {
            body.healthcheck = no_health_check();
        }
        let (service, name) = (&release.service, self.name(*instance));
        body.stop_signal = service.stop_signal_of(instance.seat).map(|signal| signal.to_string());
        // This is for a stop that is not Cutover's, as when the machine shuts down.
        body.stop_timeout = Some(whole_seconds(service.drain.0).into());
        if self.docker.container(&name).await?.is_some() {
            self.stop(*instance, service.drain.0).await?;
            self.remove(*instance).await?;
        }
        self.create(&name, body, process).await?;
        self.docker.start(&name).await
    }

    /// Docker brings back whatever was running, and that is all that is needed.
    async fn enable(&self, _: &App, _: &[Seat], _: bool) -> Result<()> {
        Ok(())
    }

    async fn condition(&self, instance: Instance<'_>) -> Result<Condition> {
        let Some(container) = self.docker.container(&self.name(instance)).await? else {
            return Ok(Condition::Down("is not there".into()));
        };
        let out_of_memory =
            container.state.as_ref().is_some_and(|state| state.oom_killed == Some(true));
        Ok(match docker::exit_code(&container) {
            Some(_) if out_of_memory => Condition::Down("ran out of memory".into()),
            Some(code) => Condition::Down(format!("exited with code {code}")),
            None => Condition::Running {
                restarts: container.restart_count.unwrap_or(0).unsigned_abs(),
                version: label(&container, "cutover.release").and_then(|text| text.parse().ok()),
            },
        })
    }

    async fn seats(&self, app: &App) -> Result<Vec<Seat>> {
        let containers = self.docker.containers_with("owner", &owner(app, &self.server)).await?;
        Ok(containers
            .iter()
            .filter_map(|container| container.labels.as_ref()?.get("cutover.seat")?.parse().ok())
            .collect())
    }

    async fn own_address(&self, instance: Instance<'_>) -> Result<Address> {
        let container = self.docker.container(&self.name(instance)).await?;
        let address = container.and_then(|container| {
            let port = container
                .host_config?
                .port_bindings?
                .into_keys()
                .next()?
                .trim_end_matches("/tcp")
                .parse()
                .ok()?;
            let address = container.network_settings?.networks?.into_values().next()?.ip_address?;
            (!address.is_empty()).then_some(Address::Tcp(address, port))
        });
        address.context("the instance has no address")
    }

    async fn logs(
        &self,
        instance: Instance<'_>,
        lines: u32,
        follow: bool,
        sink: &Sink,
    ) -> Result<()> {
        let options = task::last_lines(lines, follow);
        let docker = if follow { self.docker.dedicated()? } else { self.docker.clone() };
        task::pass_on(docker.api.logs(&self.name(instance), Some(options)), sink).await
    }

    async fn exec(
        &self,
        instance: Instance<'_>,
        command: &[String],
        input: &[u8],
        sink: &Sink,
    ) -> Result<i64> {
        task::exec(&self.docker, &self.name(instance), command, input, sink).await
    }

    async fn stop(&self, instance: Instance<'_>, grace: Duration) -> Result<()> {
        let api = self.docker.api.clone().with_timeout(grace + self.docker.api.timeout());
        let options = StopContainerOptions { t: Some(whole_seconds(grace)), signal: None };
        optional(api.stop_container(&self.name(instance), Some(options)).await).map(drop)
    }

    async fn remove(&self, instance: Instance<'_>) -> Result<()> {
        let name = self.name(instance);
        let Some(container) = self.docker.container(&name).await? else { return Ok(()) };
        if label(&container, NAMED_LABEL).is_some() {
            return self.docker.remove(&name).await;
        }
        let _lock = self.volumes_lock.lock().await;
        Volumes { docker: &self.docker, app: instance.app }.alias_unnamed(&ProcessLog).await?;
        let keep_volumes = RemoveContainerOptions { force: true, v: false, link: false };
        optional(self.docker.api.remove_container(&name, Some(keep_volumes)).await).map(drop)
    }

    async fn erase(&self, app: &App, purge: bool) -> Result<()> {
        if !purge {
            return Ok(());
        }
        Volumes { docker: &self.docker, app }.purge().await
    }
}
