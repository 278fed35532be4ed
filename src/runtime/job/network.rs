//! A job's private Docker network, which it shares only with its services.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use bollard::models::{ContainerCreateBody, HostConfig, NetworkCreateRequest};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use crate::host::Dialer;
use crate::host::docker::{Docker, api_error};
use crate::model::Variables;
use crate::runtime::spec::assignments;

pub struct Network<'a> {
    pub docker: &'a Docker,
    /// The name of the job.
    pub job: &'a str,
    pub name: String,
}

/// A listener on a job's network that forwards connections until it is dropped.
pub struct Tunnel {
    pub address: SocketAddr,
    _task: AbortOnDropHandle<()>,
}

impl<'a> Network<'a> {
    /// Creates a network with a name of its own, because Docker may still be creating one for an
    /// earlier attempt at the job that was interrupted.
    pub async fn create(docker: &'a Docker, job: &'a str) -> Result<Self> {
        let name = format!("cutover-job-{}", uuid::Uuid::now_v7().simple());
        let labels = Some(docker.labels(&[("job", job)]));
        let request = NetworkCreateRequest { name: name.clone(), labels, ..Default::default() };
        docker.api.create_network(request).await.map_err(api_error)?;
        Ok(Self { docker, job, name })
    }

    /// The settings for a container that is on this network and belongs to its job.
    pub fn container_body(&self, image: &str, env: &Variables) -> ContainerCreateBody {
        let host_config = HostConfig {
            network_mode: Some(self.name.clone()),
            log_config: self.docker.log_config(),
            ulimits: self.docker.ulimits(),
            ..Default::default()
        };
        ContainerCreateBody {
            image: Some(image.into()),
            env: Some(assignments(env)),
            labels: Some(self.docker.labels(&[("job", self.job)])),
            host_config: Some(host_config),
            ..Default::default()
        }
    }

    /// Listens at this machine's address on the network, and forwards connections to `dialer`.
    pub async fn tunnel(&self, dialer: Dialer) -> Result<Tunnel> {
        let network = self.docker.api.inspect_network(&self.name, None).await.map_err(api_error)?;
        let gateway = network
            .ipam
            .and_then(|ipam| ipam.config?.into_iter().next()?.gateway)
            .context("the job's network has no gateway")?;
        let listener = TcpListener::bind((gateway, 0)).await.context(
            "a stage can reach the new instance only when the builder is on Cutover's machine",
        )?;
        let address = listener.local_addr()?;
        let task = tokio::spawn(forward(listener, dialer));
        Ok(Tunnel { address, _task: AbortOnDropHandle::new(task) })
    }
}

async fn forward(listener: TcpListener, dialer: Dialer) {
    let mut connections = JoinSet::new();
    while let Ok((mut client, _)) = listener.accept().await {
        // Free the results of the connections that have ended.
        while connections.try_join_next().is_some() {}
        let dialer = dialer.clone();
        connections.spawn(async move {
            tokio::io::copy_bidirectional(&mut client, &mut dialer.open().await?).await
        });
    }
}
