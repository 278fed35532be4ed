//! The container runtime: an instance is a Docker container with one port on loopback.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;
use bollard::models::{ContainerCreateBody, ContainerStateStatusEnum, HostConfig, PortBinding};
use bollard::query_parameters::{LogsOptions, StopContainerOptions};

use super::{Instance, Launch, Runtime, assignments, task};
use crate::host::Output;
use crate::host::docker::{self, Engine, found, plain};
use crate::model::{Artifact, Id, Run, Script, Server};

pub struct Containers {
    engine: Engine,
    server: String,
}

fn migration_name(run: Id<Run>) -> String {
    format!("cutover-migrate-{run}")
}

impl Containers {
    pub fn new(engine: Engine, server: &Server) -> Self {
        Self { engine, server: server.name.clone() }
    }

    /// Servers can share one Docker, so the name holds the server's too.
    fn name(&self, instance: Instance) -> String {
        format!("cutover-{}-{}-{}", instance.app.unique_name(), self.server, instance.slot)
    }

    /// What an instance and a migration have in common, and the port that the app listens on.
    async fn body(
        &self,
        launch: &Launch<'_>,
        role: &str,
    ) -> Result<(ContainerCreateBody, HostConfig, u16)> {
        let Launch { instance: Instance { app, .. }, release, env } = launch;
        if let Some(network) = &app.network {
            let known = found(self.engine.api.inspect_network(network, None).await)?;
            known.with_context(|| {
                format!(
                    "there is no Docker network {network}: run `docker network create {network}`"
                )
            })?;
        }
        let port = release.port().map_err(|mistake| anyhow!(mistake))?;
        let mut env = env.clone();
        env.insert("PORT".into(), port.to_string());
        let version = release.version.to_string();
        let body = ContainerCreateBody {
            image: Some(release.artifact.tag.clone()),
            env: Some(assignments(&env)),
            labels: Some(self.engine.labels(&[
                ("app", &app.name),
                ("role", role),
                ("release", &version),
            ])),
            ..Default::default()
        };
        let host = HostConfig {
            network_mode: app.network.clone(),
            extra_hosts: Some(vec!["host.docker.internal:host-gateway".into()]),
            log_config: docker::bounded_log(),
            ..Default::default()
        };
        Ok((body, host, port))
    }
}

#[async_trait]
impl Runtime for Containers {
    async fn receive(&self, artifact: &Artifact, out: &dyn Output) -> Result<()> {
        let image = self.engine.image(&artifact.tag).await?;
        image.with_context(|| {
            format!("the image {} has been removed: deploy its commit again", artifact.tag)
        })?;
        out.say(&format!("{} has the image", self.server));
        Ok(())
    }

    async fn begin_migration(&self, launch: &Launch, run: Id<Run>, script: &Script) -> Result<()> {
        let (body, host, _) = self.body(launch, "migrate").await?;
        let body = ContainerCreateBody { host_config: Some(host), ..body };
        task::launch(&self.engine, &migration_name(run), body, script, || async { Ok(()) }).await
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
        let (mut body, mut host, port) =
            self.body(launch, &launch.instance.slot.to_string()).await?;
        let inner = format!("{port}/tcp");
        // A port that is published on every address would also go round the firewall.
        let outer = PortBinding {
            host_ip: Some("127.0.0.1".into()),
            host_port: Some(launch.instance.port.to_string()),
        };
        host.port_bindings = Some([(inner.clone(), Some(vec![outer]))].into());
        host.restart_policy = docker::always_on();
        host.init = Some(launch.release.service.init);
        body.exposed_ports = Some(vec![inner]);
        body.host_config = Some(host);
        let name = self.name(launch.instance);
        self.engine.create(&name, body).await?;
        self.engine.start(&name).await
    }

    async fn exit(&self, instance: Instance<'_>) -> Result<Option<String>> {
        let Some(container) = self.engine.container(&self.name(instance)).await? else {
            return Ok(Some("was removed".into()));
        };
        let out_of_memory =
            container.state.as_ref().is_some_and(|state| state.oom_killed == Some(true));
        Ok(match docker::exit_code(&container) {
            Some(_) if out_of_memory => Some("ran out of memory".into()),
            Some(code) => Some(format!("exited with code {code}")),
            None => container
                .restart_count
                .filter(|&count| count > 0)
                .map(|_| "exited and was restarted".into()),
        })
    }

    async fn last_output(&self, instance: Instance<'_>, lines: usize) -> String {
        self.engine.last_output(&self.name(instance), lines).await
    }

    async fn restart(&self, instance: Instance<'_>) -> Result<()> {
        self.engine.api.restart_container(&self.name(instance), None).await.map_err(plain)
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
}
