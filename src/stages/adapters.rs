//! The outside systems, each chosen and set up for the app or server that it is wanted for.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use anyhow::{Context, Result, anyhow, ensure};
use async_trait::async_trait;

use super::{Fleet, Parts};
use crate::forge::Account;
use crate::host::Output;
use crate::host::reach::Reach;
use crate::model::{
    App, Happening, Id, Placement, Run, SecretKind, Server, Tenant, Tls, Variables, WorkerStatus,
    credential,
};
use crate::router::{Route, Router, Site, Switching};
use crate::source::{Mirrors, Remote, Repository, Tokens};
use crate::store::Store;
use crate::strategy::BUCKETS;

/// Cutover's own site among a server's. No app can have this name.
const OWN_SITE: &str = ".cutover";

pub struct OwnAddress {
    /// Where `serve` listens.
    pub address: SocketAddr,
    pub public_url: Option<String>,
}

/// The name of the hold under which ports are chosen and stored.
pub const ARRANGING: &str = "arranging";
/// That of the hold which the leader has.
pub const LEADERSHIP: &str = "leadership";

/// A clone shares all but `store` and `leads`, which are for one lease of the node.
#[derive(Clone)]
pub struct Adapters {
    pub parts: Arc<Parts>,
    pub own_address: Arc<OnceLock<OwnAddress>>,
    pub store: Store,
    pub fleet: Arc<dyn Fleet>,
    pub data: PathBuf,
    /// Tells this Cutover's containers and images from any other's.
    pub installation: String,
    /// This node's name.
    pub node: String,
    /// Whether this is the one node that does the workers' work that any could do.
    pub leads: bool,
    workers: Arc<Mutex<BTreeMap<&'static str, WorkerStatus>>>,
    mirrors: Arc<Mirrors>,
}

impl Adapters {
    pub fn new(
        store: Store,
        fleet: Arc<dyn Fleet>,
        parts: Parts,
        data: &Path,
        installation: &str,
        node: &str,
    ) -> Self {
        Self {
            store,
            fleet,
            data: data.into(),
            installation: installation.into(),
            node: node.into(),
            leads: false,
            parts: parts.into(),
            own_address: Arc::default(),
            workers: Arc::default(),
            mirrors: Mirrors::new(data.join("private/mirrors")).into(),
        }
    }

    /// For the work that is done under the lease of `store`.
    pub fn under(&self, store: &Store, leads: bool) -> Arc<Self> {
        Arc::new(Self { store: store.clone(), leads, ..self.clone() })
    }

    /// Whether this node can work on an app or a server that belongs to `node`.
    pub fn reaches(&self, node: &Option<String>) -> bool {
        node.as_ref().is_none_or(|node| *node == self.node)
    }

    /// Whether this node's workers are the ones that look after it.
    pub fn tends(&self, node: &Option<String>) -> bool {
        node.as_ref().map_or(self.leads, |node| *node == self.node)
    }

    pub fn checkout(&self, run: Id<Run>) -> PathBuf {
        self.data.join("private/checkouts").join(run.to_string())
    }

    /// Writes a site's route file, unless a node that has taken over from this one has written it since.
    pub async fn point(&self, router: &dyn Router, site: &str, route: &Route) -> Result<()> {
        router.point(site, route, self.store.fence().await?).await
    }

    /// Gives the server's router the sites that the database has for it.
    pub async fn publish(&self, server: &Server, out: &dyn Output) -> Result<Switching> {
        // The list is read under the lock, so that an older one cannot be published over a newer.
        let _held = self.store.hold(server.entity.id).await?;
        // Whoever read the server before its removal would start its Caddy again.
        let stored = self.store.read().find(server.entity.id).await?;
        ensure!(stored.is_some(), "the server {} has been removed", server.name);
        self.publish_first(server, out).await
    }

    /// The same for a server that is not stored yet, and so is known to no one else.
    pub async fn publish_first(&self, server: &Server, out: &dyn Output) -> Result<Switching> {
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
                is_live: app.live.is_some(),
            })
        };
        let (router, mut sites) =
            (self.fleet.router(server)?, placements.iter().filter_map(site).collect::<Vec<_>>());
        if let Some((domain, own)) =
            server.https.cutover_domain.as_ref().zip(self.own_address.get())
        {
            let port = own.address.port();
            let route = Route { shares: vec![(port, BUCKETS)], ..Route::default() };
            if router.route(OWN_SITE).await.ok().as_ref() != Some(&route) {
                self.point(&*router, OWN_SITE, &route).await?;
            }
            sites.push(Site {
                app: OWN_SITE.into(),
                domains: vec![domain.clone()],
                tls: Tls::Auto,
                ports: vec![port],
                observed: false,
                is_live: false,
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
        tx.record(event);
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

    pub fn forget_workers(&self) {
        self.workers.lock().unwrap_or_else(PoisonError::into_inner).clear();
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
        let mut login = credentials
            .get(credential::FORGE_TOKEN)
            .map(|token| ("x-access-token".into(), token.clone()));
        if let Some(account) =
            Account::of(app, credentials, reach).filter(|_| !app.repo.starts_with('/'))
        {
            match account.git_token().await {
                Ok(token) => login = Some((account.forge().git_user().into(), token)),
                Err(error) if app.repo.starts_with("http") => {
                    return Err(error).context("cannot sign in to the forge");
                }
                // Over SSH it is wanted only for LFS.
                Err(_) => {}
            }
        }
        let deploy_key = credentials.get(credential::DEPLOY_KEY).cloned();
        Ok(Remote { reach, location, login, deploy_key, host_key: app.repo_host_key.clone() })
    }

    pub async fn repository(&self, app: &App) -> Result<Repository<'_>> {
        let credentials = self.credentials(app).await?;
        let reach = self.reach(app.tenant_id).await?;
        let remote = Self::remote(app, &credentials, reach).await?;
        let repository = self.mirrors.repository(app.tenant_id, remote);
        Ok(match Account::of(app, &credentials, reach) {
            Some(account) => repository.with_tokens(Arc::new(account)),
            None => repository,
        })
    }
}

#[async_trait]
impl Tokens for Account {
    async fn for_repository(&self, slug: &str) -> Result<Option<String>> {
        self.submodule_token(slug).await.context("cannot sign in to the forge")
    }
}
