//! Runs a managed Caddy in a container, on the host's network or on a Swarm's overlay network.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use async_trait::async_trait;
use bollard::models::{
    ContainerCreateBody, HostConfig, Mount, MountType, NetworkCreateRequest, PortBinding,
};

use super::client::Client;
use super::managed::{self, GO_GC_SETTING, INITIAL_CONFIG_FILE, Supervisor};
use super::names::{CONTAINER_DIR, process_name};
use crate::host::Output;
use crate::host::docker::{self, Builder, Connector, Docker, api_error, optional};
use crate::host::retry::Retry;
use crate::model::{Server, Topology};

const NETWORK_REMOVAL_TIMEOUT: Duration = Duration::from_secs(30);
const NETWORK_REMOVAL_INTERVAL: Duration = Duration::from_millis(100);

pub struct Container {
    pub image: String,
    /// Connects to the server's Docker.
    pub connect: Connector,
    /// The builder, which may have the image if the server does not.
    pub builder: Builder,
}

#[async_trait]
impl Supervisor for Container {
    async fn start(&self, client: &Client, dir: &str, out: &dyn Output) -> Result<()> {
        let server = &client.server;
        let docker = (self.connect)().await?;
        self.ensure_image(&docker, server, out).await?;
        managed::prepare_dir(client, dir, CONTAINER_DIR).await?;

        let mut body = self.create_body(&docker, server, dir);
        if server.topology() == Topology::NamePerSlot {
            ensure_overlay(&docker, server).await?;
            attach_to_overlay(&mut body, server);
        }
        let name = process_name(server);
        docker.create(&name, body).await?;
        let started = docker.start(&name).await;
        started.with_context(|| format!("cannot start `caddy` in the image {}", self.image))
    }

    async fn logs_if_stopped(&self, client: &Client) -> Result<Option<String>> {
        let name = process_name(&client.server);
        let docker = (self.connect)().await?;
        let container = docker.container(&name).await?;
        if container.is_some_and(|container| docker::exit_code(&container).is_none()) {
            return Ok(None);
        }
        Ok(Some(docker.last_output(&name, 3).await))
    }

    async fn remove(&self, client: &Client) -> Result<()> {
        let docker = (self.connect)().await?;
        docker.remove(&process_name(&client.server)).await?;
        if client.server.topology() == Topology::NamePerSlot {
            remove_overlay(&docker, &client.server).await?;
        }
        Ok(())
    }
}

impl Container {
    /// Gets the image onto the server: from the builder if it has a suitable one, or by a pull.
    async fn ensure_image(&self, docker: &Docker, server: &Server, out: &dyn Output) -> Result<()> {
        if docker.image(&self.image).await?.is_none()
            && self.architecture_on_builder().await.as_ref() == Some(&docker.architecture)
        {
            self.builder.send(&self.image, docker, &server.name, out).await?;
        }
        docker.ensure_image(&self.image, out).await.map_err(managed::image_error)?;
        Ok(())
    }

    /// The architecture of the builder's copy of the image, if the builder is up and has one.
    async fn architecture_on_builder(&self) -> Option<String> {
        let builder = self.builder.docker().await.ok()?;
        builder.image(&self.image).await.ok()??.architecture
    }

    fn create_body(&self, docker: &Docker, server: &Server, dir: &str) -> ContainerCreateBody {
        let mount = Mount {
            typ: Some(MountType::BIND),
            source: Some(dir.into()),
            target: Some(CONTAINER_DIR.into()),
            ..Default::default()
        };
        let config = format!("{CONTAINER_DIR}/{INITIAL_CONFIG_FILE}");
        ContainerCreateBody {
            image: Some(self.image.clone()),
            entrypoint: Some(vec!["caddy".into()]),
            cmd: Some(["run", "--resume", "--config", &config].map(String::from).into()),
            env: Some(vec![
                format!("XDG_CONFIG_HOME={CONTAINER_DIR}/config"),
                format!("XDG_DATA_HOME={CONTAINER_DIR}/data"),
                GO_GC_SETTING.into(),
            ]),
            labels: Some(docker.labels(&[("server", &server.name)])),
            host_config: Some(HostConfig {
                network_mode: Some("host".into()),
                // Under the daemon's `userns-remap`, Caddy could use neither the host's network
                // nor its folder.
                userns_mode: Some("host".into()),
                mounts: Some(vec![mount]),
                restart_policy: docker::restart_unless_stopped(),
                log_config: docker.log_config(),
                ..Default::default()
            }),
            ..Default::default()
        }
    }
}

/// Creates the server's overlay network if it is missing.
async fn ensure_overlay(docker: &Docker, server: &Server) -> Result<()> {
    if optional(docker.api.inspect_network(&server.overlay(), None).await)?.is_none() {
        let network = NetworkCreateRequest {
            name: server.overlay(),
            driver: Some("overlay".into()),
            attachable: Some(true),
            labels: Some(docker.labels(&[("server", &server.name)])),
            ..Default::default()
        };
        docker.api.create_network(network).await.map_err(api_error)?;
    }
    Ok(())
}

/// Puts the container on the overlay network, and publishes its ports on the manager only.
fn attach_to_overlay(body: &mut ContainerCreateBody, server: &Server) {
    let ports = [(server.http_port, "tcp"), (server.https_port, "tcp"), (server.https_port, "udp")];
    let bindings = ports.map(|(port, protocol)| {
        let binding = PortBinding { host_ip: None, host_port: Some(port.to_string()) };
        (format!("{port}/{protocol}"), Some(vec![binding]))
    });
    body.exposed_ports = Some(bindings.iter().map(|(port, _)| port.clone()).collect());
    let host_config = body.host_config.get_or_insert_default();
    host_config.network_mode = Some(server.overlay());
    host_config.port_bindings = Some(bindings.into());
}

/// Removes the overlay network, and waits until it is gone.
///
/// Swarm refuses the removal for a moment after the last container has left. Once it has accepted,
/// the manager's own copy of the network stays for another moment, and no request can remove that.
async fn remove_overlay(docker: &Docker, server: &Server) -> Result<()> {
    let name = server.overlay();
    let mut retry = Retry::every(NETWORK_REMOVAL_INTERVAL).timeout(NETWORK_REMOVAL_TIMEOUT);
    loop {
        let removed = optional(docker.api.remove_network(&name).await);
        if optional(docker.api.inspect_network(&name, None).await)?.is_none() {
            return Ok(());
        }
        if retry.is_expired() {
            removed?;
            bail!("Docker still has the network {name}: remove the containers that are on it");
        }
        retry.wait().await;
    }
}
