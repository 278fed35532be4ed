//! The machines: for each server, its host, its runtimes and its router.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;
use futures_util::FutureExt;
use tokio::sync::OnceCell;

use crate::host::docker::{Builder, Connector, Engine};
use crate::host::{Address, Host, Local, Ssh};
use crate::model::{Id, RuntimeKind, Server};
use crate::router::{Caddy, Router};
use crate::runtime::{Containers, Runtime, Systemd};
use crate::store::Store;

#[async_trait]
pub trait Fleet: Send + Sync {
    fn host(&self, server: &Server) -> Result<Arc<dyn Host>>;

    async fn runtime(&self, server: &Server, kind: RuntimeKind) -> Result<Box<dyn Runtime>>;

    fn router(&self, server: &Server) -> Result<Box<dyn Router>>;

    /// The Docker engine that builds images and runs a repository's commands.
    fn builder(&self) -> Builder;

    /// Drops the connection to a server whose login has changed, or that is gone.
    fn forget(&self, server: Id<Server>);
}

/// Real machines, each with one connection that is made when it is first needed.
#[derive(Clone)]
pub struct Machines {
    store: Store,
    installation: String,
    spool: PathBuf,
    /// A Docker address or a server's name. With none, this machine's Docker builds.
    builder: Option<String>,
    /// `None` is this machine.
    links: Arc<Mutex<HashMap<Option<Id<Server>>, Link>>>,
    named_builder: Arc<OnceCell<Engine>>,
}

#[derive(Clone)]
struct Link {
    host: Arc<dyn Host>,
    docker: Connector,
}

impl Machines {
    pub fn new(store: Store, installation: &str, spool: PathBuf, builder: Option<String>) -> Self {
        Self {
            store,
            installation: installation.into(),
            spool,
            builder,
            links: Arc::default(),
            named_builder: Arc::default(),
        }
    }

    fn link(&self, server: Option<&Server>) -> Result<Link> {
        let remote = server.and_then(|server| Some((server, server.ssh.as_ref()?)));
        let key = remote.map(|(server, _)| server.entity.id);
        let mut links = self.links.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(link) = links.get(&key) {
            return Ok(link.clone());
        }
        let chosen = std::env::var("DOCKER_HOST")
            .ok()
            .filter(|chosen| remote.is_none() && !chosen.is_empty());
        let socket: Address = chosen
            .as_deref()
            .unwrap_or(Engine::SOCKET)
            .parse()
            .map_err(|mistake| anyhow!("DOCKER_HOST: {mistake}"))?;
        let host: Arc<dyn Host> = match remote {
            Some((server, login)) => {
                Arc::new(Ssh::new(login, &self.store.identity(server)?, server.host_key.clone())?)
            }
            None => Arc::new(Local),
        };
        let shared = Arc::new((OnceCell::new(), host.clone(), socket, self.installation.clone()));
        let docker: Connector = Arc::new(move || {
            let shared = shared.clone();
            async move {
                let (engine, host, socket, installation) = &*shared;
                engine
                    .get_or_try_init(|| Engine::connect(host.clone(), socket.clone(), installation))
                    .await
                    .cloned()
            }
            .boxed()
        });
        Ok(links.entry(key).or_insert(Link { host, docker }).clone())
    }

    async fn builder_engine(self) -> Result<Engine> {
        let Some(name) = &self.builder else { return (self.link(None)?.docker)().await };
        if let Ok(socket) = name.parse() {
            return self
                .named_builder
                .get_or_try_init(|| Engine::connect(Arc::new(Local), socket, &self.installation))
                .await
                .cloned();
        }
        let server = self.store.read().named::<Server>(name).await?;
        let server = server.with_context(|| {
            format!("the builder `{name}` is neither a Docker address nor a server: add it")
        })?;
        (self.link(Some(&server))?.docker)().await
    }
}

#[async_trait]
impl Fleet for Machines {
    fn host(&self, server: &Server) -> Result<Arc<dyn Host>> {
        Ok(self.link(Some(server))?.host)
    }

    async fn runtime(&self, server: &Server, kind: RuntimeKind) -> Result<Box<dyn Runtime>> {
        let link = self.link(Some(server))?;
        Ok(match kind {
            RuntimeKind::Container => {
                Box::new(Containers::new((link.docker)().await?, self.builder(), server))
            }
            RuntimeKind::Systemd => Box::new(Systemd::new(link.host, self.builder(), server)),
        })
    }

    fn router(&self, server: &Server) -> Result<Box<dyn Router>> {
        let Link { host, docker } = self.link(Some(server))?;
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
        self.links.lock().unwrap_or_else(PoisonError::into_inner).remove(&Some(server));
    }
}
