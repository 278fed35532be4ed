//! The container runtime: an instance is a Docker container with one port on loopback.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;
use bollard::models::{
    ContainerCreateBody, ContainerStateStatusEnum, HostConfig, Mount, MountType, PortBinding,
};
use bollard::query_parameters::{LogsOptions, StopContainerOptions};

use super::{Condition, Instance, Launch, Runtime, Usage, assignments, task};
use crate::host::docker::{self, Builder, Engine, found};
use crate::host::{Address, Output, Sink, survey};
use crate::model::{App, Artifact, Id, Run, Script, Seat, Server, Service};

pub struct Containers {
    engine: Engine,
    builder: Builder,
    server: String,
}

fn migration_name(run: Id<Run>) -> String {
    format!("cutover-migrate-{run}")
}

/// Servers can share one Docker, so the name holds the server's too.
pub(super) fn owner(app: &App, server: &str) -> String {
    format!("{}-{server}", app.unique_name())
}

/// By name and not by id, so that an app that is added again finds its data.
pub(super) fn data_owner(app: &App) -> String {
    format!("{}-{}", app.name, app.tenant_id.short())
}

pub(super) fn volume_name(app: &App, name: &str) -> String {
    format!("cutover-{}-{name}", data_owner(app))
}

impl Containers {
    pub fn new(engine: Engine, builder: Builder, server: &Server) -> Self {
        Self { engine, builder, server: server.name.clone() }
    }

    fn name(&self, instance: Instance) -> String {
        format!("cutover-{}-{}", owner(instance.app, &self.server), instance.seat)
    }

    /// What an instance and a migration have in common.
    async fn body(
        &self,
        launch: &Launch<'_>,
        labels: &[(&str, &str)],
    ) -> Result<ContainerCreateBody> {
        let Launch { instance: Instance { app, seat, .. }, release, env } = launch;
        if let Some(network) = &app.network {
            let known = found(self.engine.api.inspect_network(network, None).await)?;
            known.with_context(|| {
                format!(
                    "there is no Docker network {network}: run `docker network create {network}`"
                )
            })?;
        }
        let mut env = env.clone();
        if seat.is_web() {
            env.insert(
                "PORT".into(),
                release.port().map_err(|mistake| anyhow!(mistake))?.to_string(),
            );
        }
        let mut mounts = Vec::new();
        for (name, path) in &release.service.volumes {
            let volume = volume_name(app, name);
            self.engine.create_volume(&volume, ("data", &data_owner(app))).await?;
            mounts.push(Mount {
                typ: Some(MountType::VOLUME),
                source: Some(volume),
                target: Some(path.clone()),
                ..Default::default()
            });
        }
        let memory = release.service.memory.map(|size| size.bytes());
        let host = HostConfig {
            network_mode: app.network.clone(),
            extra_hosts: Some(vec!["host.docker.internal:host-gateway".into()]),
            log_config: self.engine.log_config(),
            mounts: Some(mounts),
            ulimits: self.engine.ulimits(),
            memory,
            memory_swap: memory,
            nano_cpus: release.service.cpus.map(|cores| (cores * 1e9) as i64),
            ..Default::default()
        };
        let version = release.version.to_string();
        Ok(ContainerCreateBody {
            image: Some(release.artifact.tag.clone()),
            env: Some(assignments(&env)),
            labels: Some(
                self.engine
                    .labels(&[&[("app", &*app.name), ("release", &version)], labels].concat()),
            ),
            host_config: Some(host),
            ..Default::default()
        })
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
        survey::check_architecture(
            &artifact.architecture,
            &self.server,
            &self.engine.architecture,
        )?;
        if self.engine.image(&artifact.tag).await?.is_some() {
            out.say(&format!("{} has the image", self.server));
            return Ok(());
        }
        self.builder.send(&artifact.tag, &self.engine, &self.server, out).await
    }

    async fn artifacts(&self, app: &App) -> Result<Vec<String>> {
        self.engine.tags_of(app).await
    }

    async fn usage(&self, instance: Instance<'_>) -> Result<Usage> {
        Usage::of_container(&self.engine, &self.name(instance)).await
    }

    async fn discard(&self, _: &App, tag: &str) -> Result<()> {
        self.engine.untag(tag).await
    }

    async fn begin_migration(&self, launch: &Launch, run: Id<Run>, script: &Script) -> Result<()> {
        let body = self.body(launch, &[("role", "migrate")]).await?;
        task::launch(&self.engine, &migration_name(run), body, script.text(), || async { Ok(()) })
            .await
    }

    async fn join_migration(&self, run: Id<Run>, out: &dyn Output) -> Result<Option<i64>> {
        let name = migration_name(run);
        let Some(container) = self.engine.container(&name).await? else { return Ok(None) };
        if container.state.and_then(|state| state.status) == Some(ContainerStateStatusEnum::CREATED)
        {
            self.engine.start(&name).await?;
        }
        let options =
            LogsOptions { follow: true, stdout: true, stderr: true, ..Default::default() };
        task::follow(&self.engine, &name, self.engine.api.logs(&name, Some(options)), out)
            .await
            .map(Some)
    }

    async fn forget_migration(&self, run: Id<Run>) -> Result<()> {
        self.engine.remove(&migration_name(run)).await
    }

    async fn start(&self, launch: &Launch) -> Result<()> {
        let Launch { instance, release, .. } = launch;
        let labels =
            [("owner", &*owner(instance.app, &self.server)), ("seat", &instance.seat.to_string())];
        let mut body = self.body(launch, &labels).await?;
        let host = body.host_config.get_or_insert_default();
        host.restart_policy = docker::always_on();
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
        body.entrypoint = release.service.command_of(instance.seat).map(task::process_command);
        let name = self.name(*instance);
        self.engine.create(&name, body).await?;
        self.engine.start(&name).await
    }

    /// Docker brings back whatever was running, and that is all that is needed.
    async fn enable(&self, _: &App, _: &[Seat], _: bool) -> Result<()> {
        Ok(())
    }

    async fn condition(&self, instance: Instance<'_>) -> Result<Condition> {
        let Some(container) = self.engine.container(&self.name(instance)).await? else {
            return Ok(Condition::Down("is not there".into()));
        };
        let out_of_memory =
            container.state.as_ref().is_some_and(|state| state.oom_killed == Some(true));
        Ok(match docker::exit_code(&container) {
            Some(_) if out_of_memory => Condition::Down("ran out of memory".into()),
            Some(code) => Condition::Down(format!("exited with code {code}")),
            None => {
                Condition::Running { restarts: container.restart_count.unwrap_or(0).unsigned_abs() }
            }
        })
    }

    async fn seats(&self, app: &App) -> Result<Vec<Seat>> {
        let containers = self.engine.containers_with("owner", &owner(app, &self.server)).await?;
        Ok(containers
            .iter()
            .filter_map(|container| container.labels.as_ref()?.get("cutover.seat")?.parse().ok())
            .collect())
    }

    async fn own_address(&self, instance: Instance<'_>) -> Result<Address> {
        let container = self.engine.container(&self.name(instance)).await?;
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
        let engine = if follow { self.engine.apart()? } else { self.engine.clone() };
        task::pass_on(engine.api.logs(&self.name(instance), Some(options)), sink).await
    }

    async fn exec(
        &self,
        instance: Instance<'_>,
        command: &[String],
        input: &[u8],
        sink: &Sink,
    ) -> Result<i64> {
        task::exec(&self.engine, &self.name(instance), command, input, sink).await
    }

    async fn stop(&self, instance: Instance<'_>, grace: Duration) -> Result<()> {
        let seconds = grace.as_millis().div_ceil(1000).try_into().unwrap_or(i32::MAX);
        let api = self.engine.api.clone().with_timeout(grace + self.engine.api.timeout());
        let options = StopContainerOptions { t: Some(seconds), signal: None };
        found(api.stop_container(&self.name(instance), Some(options)).await).map(drop)
    }

    async fn remove(&self, instance: Instance<'_>) -> Result<()> {
        self.engine.remove(&self.name(instance)).await
    }

    async fn erase(&self, app: &App, purge: bool) -> Result<()> {
        if !purge {
            return Ok(());
        }
        self.engine.remove_volumes("label", format!("cutover.data={}", data_owner(app))).await
    }
}
