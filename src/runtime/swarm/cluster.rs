//! The Swarm runtime's connections to the manager and to the other nodes.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use async_trait::async_trait;
use tokio::sync::Mutex;

use super::members;
use crate::host::docker::{Builder, Docker, RegistryCredentials};
use crate::model::{self, App, Server};
use crate::runtime::container::Containers;

pub const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// The extra time that Swarm may take to stop a task. Before it sends SIGTERM, it waits for the
/// task's name to leave every node's DNS.
pub const STOP_MARGIN: Duration = Duration::from_secs(10);

/// What the Swarm runtime needs besides the manager's Docker daemon.
#[async_trait]
pub trait SwarmDependencies: Send + Sync {
    /// Connects to the Docker daemon of another node of the Swarm.
    async fn peer_docker(&self, server: &Server, peer: &model::Peer) -> Result<Docker>;

    /// Reads the app's credentials for image registries.
    async fn registry_credentials(&self, app: &App) -> Result<RegistryCredentials>;
}

/// The Swarm runtime of one server.
pub struct Swarm {
    pub(super) server: Server,
    pub(super) settings: model::Swarm,
    pub(super) manager: Docker,
    pub(super) builder: Builder,
    pub(super) dependencies: Arc<dyn SwarmDependencies>,
    /// Held while a service is read and written back.
    pub(super) service_lock: Mutex<()>,
}

impl Swarm {
    pub fn new(
        server: &Server,
        settings: &model::Swarm,
        manager: Docker,
        builder: Builder,
        dependencies: Arc<dyn SwarmDependencies>,
    ) -> Self {
        Self {
            server: server.clone(),
            settings: settings.clone(),
            manager,
            builder,
            dependencies,
            service_lock: Mutex::default(),
        }
    }

    /// The container runtime of one node, for its images and volumes, and for one-off tasks.
    pub(super) fn containers_on(&self, docker: &Docker) -> Containers {
        Containers::new(docker.clone(), self.builder.clone(), &self.server)
    }

    /// Connects to the Docker daemon of the node with this id.
    pub(super) async fn node_docker(&self, node: &str) -> Result<Docker> {
        if node == self.settings.manager {
            return Ok(self.manager.clone());
        }
        let peer = self.settings.peers.get(node).with_context(|| {
            format!(
                "Cutover has no login to that machine: run `cutover server set {} --accept-nodes`",
                self.server.name
            )
        })?;
        self.dependencies.peer_docker(&self.server, peer).await
    }

    /// Connects to every node that is up and that Cutover can log in to. The manager comes last.
    pub(super) async fn reachable_nodes(&self) -> Result<Vec<Docker>> {
        let mut nodes = Vec::new();
        for member in members::list(&self.manager).await? {
            if member.is_ready && self.settings.peers.contains_key(&member.id) {
                nodes.push(self.node_docker(&member.id).await?);
            }
        }
        nodes.push(self.manager.clone());
        Ok(nodes)
    }

    /// Refreshes the manager's `log_config` and `ulimits`. A service's tasks may run on any node,
    /// so the limit on open files is lowered to what every node allows.
    pub(super) async fn read_defaults(&self) -> Result<()> {
        self.manager.read_defaults().await?;
        if self.manager.ulimits().is_none() {
            return Ok(());
        }
        // An unreachable node must not keep a service from starting.
        for docker in self.reachable_nodes().await.unwrap_or_default() {
            if docker.read_defaults().await.is_ok() {
                self.manager.lower_ulimits_to(&docker);
            }
        }
        Ok(())
    }
}
