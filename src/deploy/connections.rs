//! The connections to each server: its host, its Docker daemon, its runtimes and its router.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, anyhow, bail};
use async_trait::async_trait;
use futures_util::FutureExt;
use tokio::sync::OnceCell;

use crate::host::docker::{Builder, Connector, Docker, RegistryCredentials};
use crate::host::{Address, Host, Local, Ssh};
use crate::model::{App, Id, Peer, RuntimeKind, SecretKind, Server};
use crate::router::{Caddy, Router};
use crate::runtime::swarm::{Swarm, SwarmDependencies};
use crate::runtime::{Containers, Runtime, Systemd};
use crate::store::Store;

/// Gives access to the servers and to the builder. Tests replace it with in-memory servers.
#[async_trait]
pub trait Connections: Send + Sync {
    /// The server's machine, for commands, files and sockets.
    fn host(&self, server: &Server) -> Result<Arc<dyn Host>>;

    /// The runtime that runs releases of this kind on the server. Work that is done concurrently
    /// for one app must share the returned value, because it holds the runtime's locks.
    async fn runtime(&self, server: &Server, kind: RuntimeKind) -> Result<Box<dyn Runtime>>;

    /// The server's Caddy.
    fn router(&self, server: &Server) -> Result<Box<dyn Router>>;

    /// The server's Docker daemon. On a Swarm, that is the manager's.
    async fn docker(&self, server: &Server) -> Result<Docker>;

    /// The Docker daemon that builds images and runs a repository's commands.
    fn builder(&self) -> Builder;

    /// Drops the connections to a server that has been removed, or whose login has changed.
    fn forget(&self, server: Id<Server>);

    /// Calls [`Host::retry_login`] for each of the server's machines.
    fn retry_logins(&self, _server: Id<Server>) {}
}

/// Keeps one connection to each real machine, which is opened when it is first needed.
#[derive(Clone)]
pub struct ConnectionPool {
    store: Store,
    installation: String,
    node: String,
    spool: PathBuf,
    /// A Docker address or a server's name. Without one, this machine's Docker is the builder.
    builder: Option<String>,
    connections: Arc<Mutex<HashMap<Machine, Connection>>>,
    /// The connection to the builder, if `builder` is a Docker address.
    builder_at_address: Arc<OnceCell<Docker>>,
}

/// The key of a connection in the pool.
#[derive(PartialEq, Eq, Hash)]
enum Machine {
    /// The machine that Cutover runs on.
    Local,
    /// A server that is reached over SSH.
    Server(Id<Server>),
    /// Another node of a server's Swarm, by its SSH address.
    Peer(Id<Server>, String),
}

impl Machine {
    fn belongs_to(&self, server: Id<Server>) -> bool {
        match self {
            Self::Local => false,
            Self::Server(id) | Self::Peer(id, _) => *id == server,
        }
    }
}

#[derive(Clone)]
struct Connection {
    host: Arc<dyn Host>,
    docker: Connector,
    /// The login that the connection was opened with, which another node may have changed since.
    login: String,
}

impl ConnectionPool {
    pub fn new(
        store: Store,
        installation: &str,
        node: &str,
        spool: PathBuf,
        builder: Option<String>,
    ) -> Self {
        Self {
            store,
            installation: installation.into(),
            node: node.into(),
            spool,
            builder,
            connections: Arc::default(),
            builder_at_address: Arc::default(),
        }
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<Machine, Connection>> {
        self.connections.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn local_connection(&self) -> Result<Connection> {
        let socket = std::env::var("DOCKER_HOST").ok().filter(|socket| !socket.is_empty());
        self.get_or_open(Machine::Local, String::new(), socket.as_deref(), || Ok(Arc::new(Local)))
    }

    fn connection(&self, server: &Server) -> Result<Connection> {
        if let Some(node) = &server.node
            && *node != self.node
        {
            bail!(
                "{} is the machine of the node {node}, and no other node reaches it",
                server.name
            );
        }
        let Some(login) = &server.ssh else { return self.local_connection() };
        let open = || {
            let identity = self.store.identity(server)?;
            let ssh = Ssh::new(Arc::new(Local), login, &identity, server.host_key.clone())?;
            Ok(Arc::new(ssh) as _)
        };
        self.get_or_open(Machine::Server(server.entity.id), login_of(server), None, open)
    }

    /// Returns the pooled connection to a machine. It calls `open` if there is none, or if the
    /// login has changed. `socket` replaces the default address of the machine's Docker daemon.
    fn get_or_open(
        &self,
        machine: Machine,
        login: String,
        socket: Option<&str>,
        open: impl FnOnce() -> Result<Arc<dyn Host>>,
    ) -> Result<Connection> {
        let mut connections = self.lock();
        if let Some(connection) = connections.get(&machine)
            && connection.login == login
        {
            return Ok(connection.clone());
        }
        let socket = socket.unwrap_or(Docker::SOCKET);
        let socket = socket.parse().map_err(|error| anyhow!("DOCKER_HOST: {error}"))?;
        let host = open()?;
        let docker = lazy_docker(host.clone(), socket, self.installation.clone());
        let connection = Connection { host, docker, login };
        connections.insert(machine, connection.clone());
        Ok(connection)
    }

    async fn connect_to_builder(self) -> Result<Docker> {
        let Some(name) = &self.builder else { return (self.local_connection()?.docker)().await };
        if let Ok(socket) = name.parse() {
            let connect = || Docker::connect(Arc::new(Local), socket, &self.installation);
            return self.builder_at_address.get_or_try_init(connect).await.cloned();
        }
        let server = self.store.read().named::<Server>(name).await?;
        let server = server.with_context(|| {
            format!("the builder `{name}` is neither a Docker address nor a server: add it")
        })?;
        self.docker(&server).await
    }
}

#[async_trait]
impl Connections for ConnectionPool {
    fn host(&self, server: &Server) -> Result<Arc<dyn Host>> {
        Ok(self.connection(server)?.host)
    }

    async fn runtime(&self, server: &Server, kind: RuntimeKind) -> Result<Box<dyn Runtime>> {
        let Connection { host, docker, .. } = self.connection(server)?;
        let name = &server.name;
        Ok(match (&server.swarm, kind) {
            (None, RuntimeKind::Container) => {
                Box::new(Containers::new(docker().await?, self.builder(), server))
            }
            (None, RuntimeKind::Systemd) => Box::new(Systemd::new(host, self.builder(), server)),
            (None, RuntimeKind::Swarm) => {
                bail!("the pipeline extends `swarm`, but {name} was not added with --swarm")
            }
            (Some(settings), RuntimeKind::Container | RuntimeKind::Swarm) => {
                let manager = docker().await?;
                let dependencies = Arc::new(self.clone());
                Box::new(Swarm::new(server, settings, manager, self.builder(), dependencies))
            }
            (Some(_), RuntimeKind::Systemd) => {
                bail!("{name} is a Swarm, which runs no systemd services")
            }
        })
    }

    async fn docker(&self, server: &Server) -> Result<Docker> {
        (self.connection(server)?.docker)().await
    }

    fn router(&self, server: &Server) -> Result<Box<dyn Router>> {
        let Connection { host, docker, .. } = self.connection(server)?;
        Ok(Box::new(Caddy::new(host, server, docker, self.builder())?))
    }

    fn builder(&self) -> Builder {
        let pool = self.clone();
        Builder {
            connect: Arc::new(move || pool.clone().connect_to_builder().boxed()),
            spool: self.spool.clone(),
        }
    }

    fn forget(&self, server: Id<Server>) {
        self.lock().retain(|machine, _| !machine.belongs_to(server));
    }

    fn retry_logins(&self, server: Id<Server>) {
        for (machine, connection) in self.lock().iter() {
            if machine.belongs_to(server) {
                connection.host.retry_login();
            }
        }
    }
}

#[async_trait]
impl SwarmDependencies for ConnectionPool {
    async fn peer_docker(&self, server: &Server, Peer { ssh, host_key }: &Peer) -> Result<Docker> {
        let manager = self.connection(server)?.host;
        let open = || {
            let identity = self.store.identity(server)?;
            Ok(Arc::new(Ssh::new(manager, ssh, &identity, Some(host_key.clone()))?) as _)
        };
        let machine = Machine::Peer(server.entity.id, ssh.to_string());
        let connection = self.get_or_open(machine, login_of(server) + host_key, None, open)?;
        (connection.docker)().await
    }

    async fn registry_credentials(&self, app: &App) -> Result<RegistryCredentials> {
        let credentials = self.store.read().secrets(app.entity.id, SecretKind::Credential).await?;
        Ok(RegistryCredentials::from_credentials(&credentials))
    }
}

/// A value that changes whenever the way to log in to the server does.
fn login_of(Server { ssh, host_key, identity, .. }: &Server) -> String {
    format!("{ssh:?} {host_key:?} {identity:?}")
}

/// A connector that connects to a Docker daemon on first use, and then reuses the connection.
fn lazy_docker(host: Arc<dyn Host>, socket: Address, installation: String) -> Connector {
    let shared = Arc::new((OnceCell::new(), host, socket, installation));
    Arc::new(move || {
        let shared = shared.clone();
        async move {
            let (docker, host, socket, installation) = &*shared;
            let connect = || Docker::connect(host.clone(), socket.clone(), installation);
            docker.get_or_try_init(connect).await.cloned()
        }
        .boxed()
    })
}
