//! The outside systems, each chosen and set up for the app or server that it is wanted for.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError};

use anyhow::{Context, Result, anyhow};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::Fleet;
use crate::forge::Account;
use crate::host::Output;
use crate::model::{
    App, Id, Identified, Placement, Run, SecretKind, Server, Variables, credential,
};
use crate::router::{Site, Switching};
use crate::source::{Mirrors, Remote, Repository};
use crate::store::Store;

pub struct Adapters {
    pub store: Store,
    pub fleet: Box<dyn Fleet>,
    pub data: PathBuf,
    /// Tells this Cutover's containers and images from any other's.
    pub installation: String,
    /// Held while ports are chosen and stored.
    pub arranging: Mutex<()>,
    mirrors: Mirrors,
    holds: std::sync::Mutex<HashMap<String, Arc<Mutex<()>>>>,
}

impl Adapters {
    pub fn new(store: Store, fleet: Box<dyn Fleet>, data: &Path, installation: String) -> Self {
        let mirrors = Mirrors::new(data.join("private/mirrors"));
        Self {
            store,
            fleet,
            data: data.into(),
            installation,
            arranging: Mutex::default(),
            mirrors,
            holds: Default::default(),
        }
    }

    pub fn checkout(&self, run: Id<Run>) -> PathBuf {
        self.data.join("private/checkouts").join(run.to_string())
    }

    /// Keeps others in this process from an app's idle slot, or from a server's list of sites.
    pub async fn hold<T: Identified>(&self, id: Id<T>) -> OwnedMutexGuard<()> {
        let lock = self
            .holds
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .entry(id.to_string())
            .or_default()
            .clone();
        lock.lock_owned().await
    }

    /// Gives the server's router the sites that the database has for it.
    pub async fn publish(&self, server: &Server, out: &dyn Output) -> Result<Switching> {
        // The list is read under the lock, so that an older one cannot be published over a newer.
        let _held = self.hold(server.entity.id).await;
        let placements: Vec<Placement> = self.store.read().owned(server.entity.id).await?;
        let apps = self.store.read().apps_on(server.entity.id).await?;
        let site = |placement: &Placement| {
            let app = apps.iter().find(|app| app.entity.id == placement.app_id)?;
            let (ports, observed) = (placement.ports(), placement.observed);
            Some(Site {
                app: app.name.clone(),
                domains: app.domains.clone(),
                tls: app.tls,
                ports,
                observed,
            })
        };
        self.fleet
            .router(server)?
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
