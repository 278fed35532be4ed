//! The outside systems, each chosen and set up for the app or server that it is wanted for.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, anyhow};
use tokio::sync::OnceCell;

use crate::forge::Account;
use crate::host::docker::Engine;
use crate::host::{Host, Local, Output};
use crate::model::{App, Id, Placement, Run, SecretKind, Server, Variables, credential};
use crate::router::{Caddy, Router, Site, Switching};
use crate::runtime::{Containers, Runtime};
use crate::source::{Mirrors, Remote, Repository};
use crate::store::Store;

pub struct Adapters {
    pub store: Store,
    pub data: PathBuf,
    /// Tells this Cutover's containers and images from any other's.
    pub installation: String,
    mirrors: Mirrors,
    docker: OnceCell<Engine>,
    publishing: Mutex<HashMap<Id<Server>, Arc<tokio::sync::Mutex<()>>>>,
}

impl Adapters {
    pub fn new(store: Store, data: &Path, installation: String) -> Self {
        let mirrors = Mirrors::new(data.join("private/mirrors"));
        Self {
            store,
            data: data.into(),
            installation,
            mirrors,
            docker: OnceCell::new(),
            publishing: Mutex::default(),
        }
    }

    pub fn checkout(&self, run: Id<Run>) -> PathBuf {
        self.data.join("private/checkouts").join(run.to_string())
    }

    /// The Docker engine that builds images and runs a repository's commands.
    pub async fn builder(&self) -> Result<&Engine> {
        self.docker.get_or_try_init(|| Engine::connect(Arc::new(Local), &self.installation)).await
    }

    pub fn host(&self, _: &Server) -> Arc<dyn Host> {
        Arc::new(Local)
    }

    pub async fn runtime(&self, server: &Server) -> Result<Box<dyn Runtime>> {
        Ok(Box::new(Containers::new(self.builder().await?.clone(), server)))
    }

    pub fn router(&self, server: &Server) -> Result<Box<dyn Router>> {
        Ok(Box::new(Caddy::new(self.host(server), server, &self.installation)?))
    }

    /// Gives the server's router the sites that the database has for it.
    pub async fn publish(&self, server: &Server, out: &dyn Output) -> Result<Switching> {
        // The list is read under the lock, so that an older one cannot be published over a newer.
        let lock = self
            .publishing
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .entry(server.entity.id)
            .or_default()
            .clone();
        let _held = lock.lock().await;
        let placements: Vec<Placement> = self.store.read().owned(server.entity.id).await?;
        let apps = self.store.read().apps_on(server.entity.id).await?;
        let site = |placement: &Placement| {
            let app = apps.iter().find(|app| app.entity.id == placement.app_id)?;
            let (ports, live_port) = (placement.ports().into(), placement.live_port());
            Some(Site {
                app: app.name.clone(),
                domains: app.domains.clone(),
                tls: app.tls,
                ports,
                live_port,
            })
        };
        self.router(server)?
            .publish(&placements.iter().filter_map(site).collect::<Vec<_>>(), out)
            .await
    }

    /// The app's servers, each with the app's place on it.
    pub async fn servers_of(&self, app: Id<App>) -> Result<Vec<(Server, Placement)>> {
        let mut servers = Vec::new();
        for placement in self.store.read().owned::<Placement, _>(app).await? {
            servers.push((self.store.read().get(placement.server_id).await?, placement));
        }
        Ok(servers)
    }

    pub async fn credentials(&self, app: &App) -> Result<Variables> {
        self.store.read().secrets(app.entity.id, SecretKind::Credential).await
    }

    pub async fn remote(app: &App, credentials: &Variables) -> Result<Remote> {
        let location = app.repo.parse().map_err(|mistake: String| anyhow!(mistake))?;
        let login = match Account::of(app, credentials).filter(|_| app.repo.starts_with("http")) {
            Some(account) => {
                let token = account.token().await.context("cannot sign in to the forge")?;
                Some((account.forge().git_user().into(), token))
            }
            None => credentials
                .get(credential::FORGE_TOKEN)
                .map(|token| ("x-access-token".into(), token.clone())),
        };
        let deploy_key = credentials.get(credential::DEPLOY_KEY).cloned();
        Ok(Remote { location, login, deploy_key, host_key: app.repo_host_key.clone() })
    }

    pub async fn repository(&self, app: &App) -> Result<Repository<'_>> {
        let remote = Self::remote(app, &self.credentials(app).await?).await?;
        Ok(self.mirrors.repository(app.tenant_id, remote))
    }
}
