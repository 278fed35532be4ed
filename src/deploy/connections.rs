//! The machines: for each server, its host, its runtimes and its router.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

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

#[async_trait]
pub trait Connections: Send + Sync {
    fn host(&self, server: &Server) -> Result<Arc<dyn Host>>;

    async fn runtime(&self, server: &Server, kind: RuntimeKind) -> Result<Box<dyn Runtime>>;

    fn router(&self, server: &Server) -> Result<Box<dyn Router>>;

    async fn docker(&self, server: &Server) -> Result<Docker>;

    /// The Docker engine that builds images and runs a repository's commands.
    fn builder(&self) -> Builder;

    /// Drops the connection to a server whose login has changed, or that is gone.
    fn forget(&self, server: Id<Server>);

    /// [`Host::retry_login`], for each of the server's machines.
    fn retry_logins(&self, _server: Id<Server>) {}
}

/// Real machines, each with one connection that is made when it is first needed.
#[derive(Clone)]
pub struct ConnectionPool {
    store: Store,
    installation: String,
    node: String,
    spool: PathBuf,
    /// A Docker address or a server's name. With none, this machine's Docker builds.
    builder: Option<String>,
    links: Arc<Mutex<HashMap<Place, Link>>>,
    named_builder: Arc<OnceCell<Docker>>,
}

/// A server, and the address of one of its Swarm's other machines. With neither, this machine.
type Place = (Option<Id<Server>>, Option<String>);

#[derive(Clone)]
struct Link {
    host: Arc<dyn Host>,
    docker: Connector,
    /// The login that it was made with, which another node may have changed since.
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
        let (installation, node) = (installation.into(), node.into());
        Self {
            store,
            installation,
            node,
            spool,
            builder,
            links: Arc::default(),
            named_builder: Arc::default(),
        }
    }

    fn local(&self) -> Result<Link> {
        let chosen = std::env::var("DOCKER_HOST").ok().filter(|chosen| !chosen.is_empty());
        self.keep((None, None), String::new(), chosen.as_deref(), || Ok(Arc::new(Local)))
    }

    fn link(&self, server: &Server) -> Result<Link> {
        if let Some(node) = server.node.as_ref().filter(|node| **node != self.node) {
            bail!(
                "{} is the machine of the node {node}, and no other node reaches it",
                server.name
            );
        }
        let Some(login) = &server.ssh else { return self.local() };
        let connect = || {
            Ok(Arc::new(Ssh::new(
                Arc::new(Local),
                login,
                &self.store.identity(server)?,
                server.host_key.clone(),
            )?) as _)
        };
        self.keep((Some(server.entity.id), None), login_of(server), None, connect)
    }

    fn keep(
        &self,
        place: Place,
        login: String,
        socket: Option<&str>,
        host: impl FnOnce() -> Result<Arc<dyn Host>>,
    ) -> Result<Link> {
        let mut links = self.links.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(link) = links.get(&place).filter(|link| link.login == login) {
            return Ok(link.clone());
        }
        let socket: Address = socket
            .unwrap_or(Docker::SOCKET)
            .parse()
            .map_err(|mistake| anyhow!("DOCKER_HOST: {mistake}"))?;
        let host = host()?;
        let shared = Arc::new((OnceCell::new(), host.clone(), socket, self.installation.clone()));
        let docker: Connector = Arc::new(move || {
            let shared = shared.clone();
            async move {
                let (docker, host, socket, installation) = &*shared;
                docker
                    .get_or_try_init(|| Docker::connect(host.clone(), socket.clone(), installation))
                    .await
                    .cloned()
            }
            .boxed()
        });
        Ok(links.entry(place).insert_entry(Link { host, docker, login }).get().clone())
    }

    async fn builder_engine(self) -> Result<Docker> {
        let Some(name) = &self.builder else { return (self.local()?.docker)().await };
        if let Ok(socket) = name.parse() {
            return self
                .named_builder
                .get_or_try_init(|| Docker::connect(Arc::new(Local), socket, &self.installation))
                .await
                .cloned();
        }
        let server = self.store.read().named::<Server>(name).await?;
        let server = server.with_context(|| {
            format!("the builder `{name}` is neither a Docker address nor a server: add it")
        })?;
        (self.link(&server)?.docker)().await
    }
}

#[async_trait]
impl Connections for ConnectionPool {
    fn host(&self, server: &Server) -> Result<Arc<dyn Host>> {
        Ok(self.link(server)?.host)
    }

    async fn runtime(&self, server: &Server, kind: RuntimeKind) -> Result<Box<dyn Runtime>> {
        let link = self.link(server)?;
        let name = &server.name;
        Ok(match (&server.swarm, kind) {
            (None, RuntimeKind::Container) => {
                Box::new(Containers::new((link.docker)().await?, self.builder(), server))
            }
            (None, RuntimeKind::Systemd) => {
                Box::new(Systemd::new(link.host, self.builder(), server))
            }
            (None, RuntimeKind::Swarm) => {
                bail!("the pipeline extends `swarm`, but {name} was not added with --swarm")
            }
            (Some(_), RuntimeKind::Systemd) => {
                bail!("{name} is a Swarm, which runs no systemd services")
            }
            (Some(settings), _) => Box::new(Swarm::new(
                server,
                settings,
                (link.docker)().await?,
                self.builder(),
                Arc::new(self.clone()),
            )),
        })
    }

    async fn docker(&self, server: &Server) -> Result<Docker> {
        (self.link(server)?.docker)().await
    }

    fn router(&self, server: &Server) -> Result<Box<dyn Router>> {
        let Link { host, docker, .. } = self.link(server)?;
        Ok(Box::new(Caddy::new(host, server, docker, self.builder())?))
    }

    fn builder(&self) -> Builder {
        let machines = self.clone();
        Builder {
            connect: Arc::new(move || machines.clone().builder_engine().boxed()),
            spool: self.spool.clone(),
        }
    }

    fn forget(&self, server: Id<Server>) {
        self.links
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .retain(|(of, _), _| *of != Some(server));
    }

    fn retry_logins(&self, server: Id<Server>) {
        let links = self.links.lock().unwrap_or_else(PoisonError::into_inner);
        for (_, link) in links.iter().filter(|((of, _), _)| *of == Some(server)) {
            link.host.retry_login();
        }
    }
}

fn login_of(Server { ssh, host_key, identity, .. }: &Server) -> String {
    format!("{ssh:?} {host_key:?} {identity:?}")
}

#[async_trait]
impl SwarmDependencies for ConnectionPool {
    async fn peer_docker(&self, server: &Server, Peer { ssh, host_key }: &Peer) -> Result<Docker> {
        let (via, place) =
            (self.link(server)?.host, (Some(server.entity.id), Some(ssh.to_string())));
        let connect = || {
            Ok(Arc::new(Ssh::new(via, ssh, &self.store.identity(server)?, Some(host_key.clone()))?)
                as _)
        };
        let link = self.keep(place, login_of(server) + host_key, None, connect)?;
        (link.docker)().await
    }

    async fn registry_credentials(&self, app: &App) -> Result<RegistryCredentials> {
        Ok(RegistryCredentials::from_credentials(
            &self.store.read().secrets(app.entity.id, SecretKind::Credential).await?,
        ))
    }
}
