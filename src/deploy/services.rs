//! The dependencies that stages, workers and use cases share.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use super::Connections;
use super::node::LocalNode;
use super::plugins::Plugins;
use super::worker_statuses::WorkerStatuses;
use crate::source::Mirrors;
use crate::store::Store;

/// The addresses of the running `serve` command.
pub struct ListenAddress {
    /// Where the HTTP server listens.
    pub address: SocketAddr,
    /// The value of `--public-url`.
    pub public_url: Option<String>,
}

/// Shared dependencies. This type only holds them: behaviour belongs in the modules that take it.
#[derive(Clone)]
pub struct Services {
    pub store: Store,
    pub connections: Arc<dyn Connections>,
    pub plugins: Arc<Plugins>,
    pub mirrors: Arc<Mirrors>,
    /// Set once the HTTP server is listening.
    pub listen_address: Arc<OnceLock<ListenAddress>>,
    pub worker_statuses: Arc<WorkerStatuses>,
    /// The data folder.
    pub data: PathBuf,
    /// The label that tells this installation's containers and images from any other's.
    pub installation: String,
    pub node: LocalNode,
}

impl Services {
    pub fn new(
        store: Store,
        connections: Arc<dyn Connections>,
        plugins: Plugins,
        data: &Path,
        installation: &str,
        node: &str,
    ) -> Self {
        Self {
            store,
            connections,
            plugins: plugins.into(),
            mirrors: Mirrors::new(data.join("private/mirrors")).into(),
            listen_address: Arc::default(),
            worker_statuses: Arc::default(),
            data: data.into(),
            installation: installation.into(),
            node: LocalNode { name: node.into(), is_leader: false },
        }
    }

    /// The same services, for work that is done under the node lease of `store`.
    pub fn as_member(&self, store: &Store) -> Arc<Self> {
        let node = LocalNode { is_leader: false, ..self.node.clone() };
        Arc::new(Self { store: store.clone(), node, ..self.clone() })
    }

    /// The same services, for work that is done under the node lease of `store` and the
    /// leadership lock.
    pub fn as_leader(&self, store: &Store) -> Arc<Self> {
        let node = LocalNode { is_leader: true, ..self.node.clone() };
        Arc::new(Self { store: store.clone(), node, ..self.clone() })
    }
}
