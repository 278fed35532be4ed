//! Keeps a server's router in step with the database.

use anyhow::{Result, ensure};

use super::Services;
use crate::host::Output;
use crate::model::{Placement, Server, Tls};
use crate::router::{Route, Router, Site, Switching};
use crate::store::{Lock, Store};
use crate::strategy::BUCKETS;

/// The name of the site that serves Cutover itself. No app can have this name.
const CUTOVER_SITE: &str = ".cutover";

/// Writes a site's route file, unless a node that took over from this one has written it since.
pub async fn write_route(
    store: &Store,
    router: &dyn Router,
    site: &str,
    route: &Route,
) -> Result<()> {
    router.write_route(site, route, store.fence().await?).await
}

/// Gives the server's router the sites that the database lists for it. Takes [`Lock::Server`].
pub async fn sync_config(
    services: &Services,
    server: &Server,
    out: &dyn Output,
) -> Result<Switching> {
    // The sites are read under the lock, so that an older list cannot replace a newer one.
    let _lock = services.store.lock(Lock::Server(server.entity.id)).await?;
    // A caller that read the server before its removal would otherwise start its Caddy again.
    let stored = services.store.read().find(server.entity.id).await?;
    ensure!(stored.is_some(), "the server {} has been removed", server.name);
    sync_config_unlocked(services, server, out).await
}

/// Gives the server's router its sites, taking no lock. Call it only for a server that is not
/// stored yet, which no other task can know of.
pub async fn sync_config_unlocked(
    services: &Services,
    server: &Server,
    out: &dyn Output,
) -> Result<Switching> {
    let mut sites = app_sites(&services.store, server).await?;
    let router = services.connections.router(server)?;
    if let Some(domain) = &server.https.cutover_domain
        && let Some(listening) = services.listen_address.get()
    {
        let port = listening.address.port();
        let route = Route { shares: vec![(port, BUCKETS)], ..Route::default() };
        if router.current_route(CUTOVER_SITE).await.ok().as_ref() != Some(&route) {
            write_route(&services.store, &*router, CUTOVER_SITE, &route).await?;
        }
        sites.push(Site {
            app: CUTOVER_SITE.into(),
            domains: vec![domain.clone()],
            tls: Tls::Auto,
            ports: vec![port],
            observed: false,
            is_live: false,
        });
    }
    router.sync_config(&sites, out).await
}

/// One site for each app on the server.
async fn app_sites(store: &Store, server: &Server) -> Result<Vec<Site>> {
    let placements: Vec<Placement> = store.read().owned(server.entity.id).await?;
    let apps = store.read().apps_on(server.entity.id).await?;
    let site = |placement: &Placement| {
        let app = apps.iter().find(|app| app.entity.id == placement.app_id)?;
        Some(Site {
            app: app.name.clone(),
            domains: app.domains.clone(),
            tls: app.tls,
            ports: placement.ports(),
            observed: placement.logs_requests,
            is_live: app.state.live.is_some(),
        })
    };
    Ok(placements.iter().filter_map(site).collect())
}
