//! Caddy, and the route files that tell it where each app's requests go.
//!
//! A reload loses requests, so Caddy's configuration names both of an app's ports once and for
//! all, and picks between them by a file that it reads for each request. A switch is a rename.

mod admin;
mod config;
mod own;
mod routes;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use admin::Admin;
use anyhow::{Context, Result, anyhow, bail, ensure};
use async_trait::async_trait;
use routes::{NOWHERE, READABLE, Routes};
use serde::{Deserialize, Serialize};

use crate::host::{Address, Host, Output, http};
use crate::model::{self, Server, Tls};

const PATIENCE: Duration = Duration::from_secs(10);

/// An app, as its server's router sees it.
#[derive(Clone, Debug)]
pub struct Site {
    pub app: String,
    pub domains: Vec<String>,
    pub tls: Tls,
    pub ports: Vec<u16>,
    /// Where requests go if the site has no route file yet.
    pub live_port: Option<u16>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Switching {
    /// Caddy follows the route files by itself.
    ByFile,
    /// Caddy cannot read them, so a switch takes effect only when the sites are published again.
    ByReload,
}

#[async_trait]
pub trait Router: Send + Sync {
    /// Makes `sites` the server's sites. If they are already, Caddy is not disturbed.
    async fn publish(&self, sites: &[Site], out: &dyn Output) -> Result<Switching>;

    /// Writes the app's route file.
    async fn point(&self, app: &str, port: Option<u16>) -> Result<()>;

    /// Asks the router itself, through its public port, whether it sends the app's requests there.
    async fn confirm(&self, app: &str, port: Option<u16>) -> Result<()>;

    /// How many requests, WebSockets among them, are open to this port.
    async fn in_flight(&self, port: u16) -> Result<u64>;

    /// Stops Cutover's own Caddy, or takes Cutover's routes out of one that it joined.
    async fn withdraw(&self) -> Result<()>;
}

pub struct Caddy {
    host: Arc<dyn Host>,
    server: Server,
    installation: String,
    admin: Admin,
}

impl Caddy {
    pub fn new(host: Arc<dyn Host>, server: &Server, installation: &str) -> Result<Self> {
        let address = match &server.caddy {
            model::Caddy::Own { dir, .. } => Address::Unix(Path::new(dir).join(own::SOCKET)),
            model::Caddy::Joined { admin } => {
                admin.parse().map_err(|mistake: String| anyhow!(mistake))?
            }
        };
        let admin = Admin::new(host.clone(), address);
        Ok(Self { host, server: server.clone(), installation: installation.into(), admin })
    }

    /// What to tell a user whose server switches by reloading.
    pub fn reload_warning(server: &Server) -> String {
        format!(
            "Caddy on {} cannot read route files, so each switch reloads it: that can drop a few \
             requests under load, and closes every site's WebSockets. It needs version 2.8 or \
             later, and read access to {}",
            server.name, server.route_dir
        )
    }

    fn route_file(&self, name: &str) -> PathBuf {
        Path::new(&self.server.route_dir).join(name)
    }

    /// The content of a route file, which is made with `otherwise` if it is missing.
    async fn read_or_make(&self, name: &str, otherwise: &str) -> Result<String> {
        if let Some(content) = self.host.read_file(&self.route_file(name)).await? {
            return Ok(
                String::from_utf8_lossy(&content).replace(|c: char| !c.is_ascii_alphanumeric(), "")
            );
        }
        self.write(name, otherwise).await.map(|()| otherwise.into())
    }

    /// With no line end: Caddy 2.8 would keep it.
    async fn write(&self, name: &str, content: &str) -> Result<()> {
        self.host.create_dir(Path::new(&self.server.route_dir), 0o755).await?;
        self.host.write_file(&self.route_file(name), content.as_bytes(), 0o644).await
    }

    /// What Caddy sees in the route file of this name.
    async fn seen_by_caddy(&self, name: &str) -> Result<String> {
        let request = ::http::Request::get(format!("/{name}"))
            .header("host", routes::probe_host(&self.server));
        let address = Address::loopback(self.server.http_port);
        let answer = tokio::time::timeout(
            PATIENCE,
            http::fetch(&*self.host, &address, request.body(Vec::new())?),
        );
        let answer = answer.await.map_err(std::io::Error::from).flatten();
        let answer = answer.with_context(|| format!("Caddy does not answer on {address}"))?;
        Ok(String::from_utf8_lossy(answer.body()).into())
    }

    async fn apply(&self, routes: &Routes<'_>) -> Result<()> {
        // Someone else may edit a joined Caddy between our reading and our writing.
        for _ in 0..3 {
            let (current, version) = self.admin.config().await?;
            let wanted = config::with_routes(&current, routes)?;
            // Caddy shares a port with another Caddy silently, and each would get half the requests.
            for port in config::ports(&wanted).difference(&config::ports(&current)) {
                ensure!(
                    !self.host.is_listening(*port).await,
                    own::port_is_busy(&self.server, *port)
                );
            }
            if wanted == current || self.admin.replace(&wanted, version.as_deref()).await? {
                return Ok(());
            }
        }
        bail!("Caddy's configuration keeps changing under Cutover")
    }
}

fn destination(port: Option<u16>) -> String {
    port.map_or(NOWHERE.into(), |port| port.to_string())
}

#[async_trait]
impl Router for Caddy {
    async fn publish(&self, sites: &[Site], out: &dyn Output) -> Result<Switching> {
        self.read_or_make(READABLE, READABLE_CONTENT).await?;
        let mut pointed = Vec::new();
        for site in sites {
            pointed.push((site, self.read_or_make(&site.app, &destination(site.live_port)).await?));
        }
        let current = match (&self.server.caddy, self.admin.config().await) {
            (model::Caddy::Own { image, dir }, Err(_)) => {
                own::start(self, image, Path::new(dir), out).await?
            }
            (_, read) => read?.0,
        };
        let mut routes =
            Routes { server: &self.server, sites: pointed, switching: Switching::ByReload };
        if !config::has_routes(&current, &self.server) {
            self.apply(&routes).await?;
        }
        // Asking is surer than going by its version: it also shows whether it may read the folder.
        if self.seen_by_caddy(READABLE).await? == READABLE_CONTENT {
            routes.switching = Switching::ByFile;
        }
        self.apply(&routes).await.map(|()| routes.switching)
    }

    async fn point(&self, app: &str, port: Option<u16>) -> Result<()> {
        let wanted = destination(port);
        if self.read_or_make(app, &wanted).await? != wanted {
            self.write(app, &wanted).await?;
        }
        Ok(())
    }

    async fn confirm(&self, app: &str, port: Option<u16>) -> Result<()> {
        let (seen, wanted) = (self.seen_by_caddy(app).await?, destination(port));
        ensure!(
            seen == wanted,
            "Caddy routes {app} to `{}`, not to {wanted}",
            model::text::shorten(&seen, 40)
        );
        Ok(())
    }

    async fn in_flight(&self, port: u16) -> Result<u64> {
        self.admin.requests_to(&routes::upstream(port)).await
    }

    async fn withdraw(&self) -> Result<()> {
        if let model::Caddy::Own { .. } = self.server.caddy {
            return own::remove(self).await;
        }
        let (current, version) = self.admin.config().await?;
        let without = config::without_routes(&current, &self.server);
        ensure!(
            without == current || self.admin.replace(&without, version.as_deref()).await?,
            "Caddy's configuration changed meanwhile"
        );
        Ok(())
    }
}

const READABLE_CONTENT: &str = "readable";
