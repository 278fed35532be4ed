//! Makes Caddy serve a list of sites, with no reload where that is possible.

use std::path::Path;

use anyhow::{Result, bail, ensure};
use serde_json::Value;

use super::admin::Snapshot;
use super::client::Client;
use super::config;
use super::dynamic::{self, Table};
use super::lifecycle::Lifecycle;
use super::names::{ACME_ROOT_FILE, DYNAMIC_TABLE_FILE, READ_TEST_FILE};
use super::routes::Routes;
use crate::host::Output;
use crate::model::Topology;
use crate::router::interface::Switching;
use crate::router::route::Route;
use crate::router::site::Site;

/// Someone else may edit an external Caddy between Cutover's read and its write.
const MAX_WRITE_ATTEMPTS: usize = 3;

/// One update of a server's Caddy.
pub struct ConfigSync<'a> {
    pub client: &'a Client,
    pub lifecycle: &'a dyn Lifecycle,
    /// All the sites that Caddy should serve.
    pub sites: &'a [Site],
}

impl ConfigSync<'_> {
    pub async fn run(&self, out: &dyn Output) -> Result<Switching> {
        let server = &self.client.server;
        let current = self.lifecycle.ensure_running(self.client, out).await?;
        if let Some(root) = &server.https.acme_root {
            self.client.write_file(ACME_ROOT_FILE, root).await?;
        }
        let is_first_sync = !config::has_routes(&current.config, server);
        if is_first_sync {
            // The read test needs the probe route, so start with routes that any Caddy accepts.
            self.load_config(Switching::ByReload, None).await?;
        }
        let switching = self.detect_switching().await?;

        let has_changed = if switching == Switching::ByFile
            && let Some(table) = self.dynamic_table(&current.config)
        {
            self.write_table(&table).await?
        } else {
            let still_current = if is_first_sync { None } else { Some(current) };
            let has_reloaded = self.load_config(switching, still_current).await?;
            let has_cleared_table = self.clear_table(switching).await?;
            has_reloaded || has_cleared_table
        };
        if has_changed || is_first_sync {
            out.say(&format!("gave Caddy on {} its routes", server.name));
        }
        Ok(switching)
    }

    /// Tests whether Caddy can read route files, creating the route folder if it is missing.
    async fn detect_switching(&self) -> Result<Switching> {
        if self.client.passes_read_test().await? {
            return Ok(Switching::ByFile);
        }
        if self.client.read_file(READ_TEST_FILE).await?.is_none() {
            self.client.create_route_dir().await?;
        }
        let passes = self.client.passes_read_test().await?;
        Ok(if passes { Switching::ByFile } else { Switching::ByReload })
    }

    /// The dynamic route table with which the `current` configuration serves the sites. Returns
    /// `None` if Caddy should be reloaded.
    fn dynamic_table(&self, current: &Value) -> Option<Table> {
        // A dynamic route is a little slower, so reload as long as that cannot disturb a visitor.
        if !self.sites.iter().any(|site| site.is_live) {
            return None;
        }
        let server = &self.client.server;
        let configured = config::configured_sites(current, server)?;
        let table = Table::between(server, &configured, self.sites)?;
        let expected = config::with_routes(current, &Routes::by_file(server, &configured)).ok()?;
        (expected == *current).then_some(table)
    }

    /// Writes the dynamic route table, and returns whether it had to change.
    async fn write_table(&self, table: &Table) -> Result<bool> {
        // The links come first, so that no entry leads to the app that last had a reserved route.
        if !table.links.is_empty() {
            let dir = Path::new(&self.client.server.route_dir);
            self.client.host.create_symlinks(dir, &table.links).await?;
        }
        let text = table.text();
        let is_stale = self.client.probe(DYNAMIC_TABLE_FILE).await? != text;
        if is_stale {
            self.client.write_file(DYNAMIC_TABLE_FILE, &text).await?;
        }
        Ok(is_stale)
    }

    /// Empties the dynamic route table if Caddy reads one, and returns whether it had to change.
    async fn clear_table(&self, switching: Switching) -> Result<bool> {
        if switching == Switching::ByReload
            || dynamic::reserved_sites(&self.client.server, self.sites).is_empty()
        {
            return Ok(false);
        }
        self.write_table(&Table::default()).await
    }

    /// Puts all the sites into Caddy's configuration, and returns whether that took a reload.
    /// `cached` is the current configuration, if the caller has just read it.
    async fn load_config(
        &self,
        switching: Switching,
        mut cached: Option<Snapshot>,
    ) -> Result<bool> {
        let Client { server, admin, .. } = self.client;
        let routes = match switching {
            Switching::ByFile => Routes::by_file(server, self.sites),
            Switching::ByReload => Routes::by_reload(server, self.sites, self.read_routes().await?),
        };
        for _ in 0..MAX_WRITE_ATTEMPTS {
            let current = match cached.take() {
                Some(current) => current,
                None => admin.read_config().await?,
            };
            let wanted = config::with_routes(&current.config, &routes)?;
            if wanted == current.config {
                return Ok(false);
            }
            self.check_new_ports(&current.config, &wanted).await?;
            if admin.replace_config(&current, &wanted).await? {
                return Ok(true);
            }
        }
        bail!("another program keeps changing Caddy's configuration on {}: try again", server.name)
    }

    /// Reads each site's route file.
    async fn read_routes(&self) -> Result<Vec<Route>> {
        let mut routes = Vec::new();
        for site in self.sites {
            let content = self.client.read_file(&site.app).await?.unwrap_or_default();
            routes.push(Route::parse(&String::from_utf8_lossy(&content)));
        }
        Ok(routes)
    }

    /// Fails if a port that Caddy would start to listen on is in use. Caddy would silently share
    /// a port with another Caddy, and each would get half of the requests.
    async fn check_new_ports(&self, current: &Value, wanted: &Value) -> Result<()> {
        let Client { host, server, .. } = self.client;
        // On an overlay network, Docker listens on Caddy's behalf from the start.
        if server.topology() == Topology::NamePerSlot {
            return Ok(());
        }
        for &port in config::ports(wanted).difference(&config::ports(current)) {
            ensure!(
                !host.is_listening(port).await,
                "port {port} on {} is in use: {}",
                server.name,
                self.lifecycle.port_conflict_advice()
            );
        }
        Ok(())
    }
}
