//! The outside systems, each chosen and set up for the app or server that it is wanted for.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, PoisonError};

use anyhow::{Context, Result, anyhow};
use tokio::sync::{Mutex, OwnedMutexGuard, RwLock};

use super::{Fleet, Parts};
use crate::forge::Account;
use crate::host::Output;
use crate::host::reach::Reach;
use crate::model::{
    App, Happening, Id, Identified, Placement, Run, SecretKind, Server, Tenant, Tls, Variables,
    WorkerStatus, credential,
};
use crate::router::{Route, Site, Switching};
use crate::source::{Mirrors, Remote, Repository};
use crate::store::Store;
use crate::strategy::BUCKETS;

/// Cutover's own site among a server's. No app can have this name.
const OWN_SITE: &str = ".cutover";

pub struct OwnAddress {
    /// Where `serve` listens.
    pub address: SocketAddr,
    pub public_url: Option<String>,
}

pub struct Adapters {
    pub parts: Parts,
    pub own_address: OnceLock<OwnAddress>,
    pub store: Store,
    pub fleet: Box<dyn Fleet>,
    pub data: PathBuf,
    /// Tells this Cutover's containers and images from any other's.
    pub installation: String,
    /// Held while ports are chosen and stored.
    pub arranging: RwLock<()>,
    workers: std::sync::Mutex<BTreeMap<&'static str, WorkerStatus>>,
    mirrors: Mirrors,
    holds: std::sync::Mutex<HashMap<String, Arc<Mutex<()>>>>,
}

impl Adapters {
    pub fn new(
        store: Store,
        fleet: Box<dyn Fleet>,
        parts: Parts,
        data: &Path,
        installation: String,
    ) -> Self {
        let mirrors = Mirrors::new(data.join("private/mirrors"));
        Self {
            store,
            fleet,
            data: data.into(),
            installation,
            arranging: RwLock::default(),
            parts,
            own_address: OnceLock::new(),
            workers: Default::default(),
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
        let (router, mut sites) =
            (self.fleet.router(server)?, placements.iter().filter_map(site).collect::<Vec<_>>());
        if let Some((domain, own)) =
            server.https.cutover_domain.as_ref().zip(self.own_address.get())
        {
            let port = own.address.port();
            router
                .point(OWN_SITE, Some(&Route { shares: vec![(port, BUCKETS)], ..Route::default() }))
                .await?;
            sites.push(Site {
                app: OWN_SITE.into(),
                domains: vec![domain.clone()],
                tls: Tls::Auto,
                ports: vec![port],
                observed: false,
            });
        }
        router.publish(&sites, out).await
    }

    /// Where forges and people reach this Cutover, with no slash at the end.
    pub async fn public_url(&self) -> Result<String> {
        let own = self.own_address.get().context("Cutover is not listening")?;
        if let Some(url) = &own.public_url {
            return Ok(url.clone());
        }
        let served = self
            .store
            .read()
            .all::<Server>()
            .await?
            .into_iter()
            .find_map(|server| Some((server.https.cutover_domain?, server.https_port)));
        Ok(match served {
            Some((domain, 443)) => format!("https://{domain}"),
            Some((domain, port)) => format!("https://{domain}:{port}"),
            None => format!("http://{}", own.address),
        })
    }

    pub async fn reach(&self, tenant: Id<Tenant>) -> Result<Reach> {
        Ok(Reach::of(&self.store.read().get(tenant).await?))
    }

    /// For an event whose cause is not in the database.
    pub async fn record(&self, event: Happening) -> Result<()> {
        let mut tx = self.store.begin().await?;
        tx.record(event).await?;
        tx.commit().await
    }

    pub fn note_worker(&self, name: &'static str, note: impl FnOnce(&mut WorkerStatus)) {
        let mut workers = self.workers.lock().unwrap_or_else(PoisonError::into_inner);
        note(
            workers
                .entry(name)
                .or_insert_with(|| WorkerStatus { name: name.into(), ..WorkerStatus::default() }),
        );
    }

    pub fn workers(&self) -> Vec<WorkerStatus> {
        self.workers.lock().unwrap_or_else(PoisonError::into_inner).values().cloned().collect()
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

    pub async fn remote(app: &App, credentials: &Variables, reach: Reach) -> Result<Remote> {
        let location = app.repo.parse().map_err(|mistake: String| anyhow!(mistake))?;
        let login =
            match Account::of(app, credentials, reach).filter(|_| app.repo.starts_with("http")) {
                Some(account) => {
                    let token = account.token().await.context("cannot sign in to the forge")?;
                    Some((account.forge().git_user().into(), token))
                }
                None => credentials
                    .get(credential::FORGE_TOKEN)
                    .map(|token| ("x-access-token".into(), token.clone())),
            };
        let deploy_key = credentials.get(credential::DEPLOY_KEY).cloned();
        Ok(Remote { reach, location, login, deploy_key, host_key: app.repo_host_key.clone() })
    }

    pub async fn repository(&self, app: &App) -> Result<Repository<'_>> {
        let remote =
            Self::remote(app, &self.credentials(app).await?, self.reach(app.tenant_id).await?)
                .await?;
        Ok(self.mirrors.repository(app.tenant_id, remote))
    }
}
