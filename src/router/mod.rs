//! Caddy, and the route files that tell it where each app's requests go.
//!
//! A reload loses requests, so Caddy's configuration names all of an app's ports once and for
//! all, and picks among them by a file that it reads for each request. A switch is a rename.

mod admin;
mod config;
mod late;
mod overlay;
mod own;
mod pieces;
mod policies;
mod record;
mod route;
mod routes;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use admin::Admin;
use anyhow::{Context, Result, anyhow, bail, ensure};
use async_trait::async_trait;
pub use overlay::dialer;
pub use record::LoggedRequest;
pub use route::Route;
use routes::{READABLE, Routes};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::host::docker::{Builder, Connector};
use crate::host::{Address, Host, Output, script};
use crate::model::{self, Server, Slot, Tls};

const PATIENCE: Duration = Duration::from_secs(10);
const READABLE_CONTENT: &str = "readable";
const LARGEST_REQUEST_LOG: u64 = 32 << 20;

/// The content is an argument and not the input, so a node that stalls cannot keep the lock.
const FENCED_WRITE: &str = r#"umask 022; mkdir -p "${1%/*}"; exec 9>>"$3"; flock 9
    [ "0$(cat "$3")" -le "$4" ] || { echo "another node has switched it since" >&2; exit 1; }
    printf %s "$4" >"$3"; printf %s "$2" >"$3.draft"; sync "$3.draft"; mv -f "$3.draft" "$1"; sync "${1%/*}""#;

/// Holds the latest fence with which the app's route file has been written.
fn fence_file(app: &str) -> String {
    format!(".{app}.fence")
}

/// An app, as its server's router sees it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Site {
    pub app: String,
    pub domains: Vec<String>,
    pub tls: Tls,
    /// Blue's and green's in turn.
    pub ports: Vec<u16>,
    /// Its routes may ask for requests to be recorded. An own Caddy always records some.
    #[serde(skip)]
    pub observed: bool,
    /// It can have visitors, whom a reload would disturb.
    #[serde(skip)]
    pub is_live: bool,
}

impl Site {
    fn berth(&self) -> String {
        self.ports.first().map(u16::to_string).unwrap_or_default()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Switching {
    /// Caddy follows the route files by itself.
    ByFile,
    /// Caddy cannot read them, so a switch takes effect only when the sites are published again.
    ByReload,
}

/// What happens to a managed Caddy's certificates when it is uninstalled.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Certificates {
    Keep,
    Delete,
}

#[async_trait]
pub trait Router: Send + Sync {
    /// Makes `sites` the server's sites. If they are already, Caddy is not disturbed, and nothing is said.
    async fn sync_config(&self, sites: &[Site], out: &dyn Output) -> Result<Switching>;

    /// Whether it is up and reads route files, so that a switch needs no publishing.
    async fn reads_route_files(&self) -> bool;

    /// Writes the app's route file. It fails if the file has been written with a later `fence`.
    async fn write_route(&self, app: &str, route: &Route, fence: Option<u64>) -> Result<()>;

    /// Removes the files of an app that is gone.
    async fn remove_app_files(&self, app: &str) -> Result<()>;

    /// Asks the router itself, through its public port, where it sends the app's requests.
    async fn current_route(&self, app: &str) -> Result<Route>;

    /// How many requests, WebSockets among them, are open to these instances.
    async fn in_flight(&self, instances: &[Address]) -> Result<u64>;

    /// On a Swarm: tells the router the port on which a slot's tasks listen.
    async fn set_upstream_port(&self, app: &str, slot: Slot, port: u16) -> Result<()>;

    /// The requests that were recorded after `place`, which is moved on. It starts as `None`, for now.
    async fn read_request_log(&self, place: &mut Option<u64>) -> Result<Vec<LoggedRequest>>;

    /// Has Caddy load its configuration anew, which can cost requests.
    async fn reload(&self) -> Result<()>;

    /// Stops Cutover's own Caddy, or takes Cutover's routes out of one that it joined. With
    /// `purge`, an own Caddy's certificates go too.
    async fn uninstall(&self, certificates: Certificates) -> Result<()>;
}

pub struct Caddy {
    host: Arc<dyn Host>,
    server: Server,
    admin: Admin,
    /// For starting an own Caddy: the server's Docker, and the one that may have Caddy's image.
    docker: Connector,
    builder: Builder,
}

impl Caddy {
    pub fn new(
        host: Arc<dyn Host>,
        server: &Server,
        docker: Connector,
        builder: Builder,
    ) -> Result<Self> {
        let address = match &server.caddy {
            model::Caddy::Container { dir, .. } | model::Caddy::Unit { dir, .. } => {
                Address::Unix(Path::new(dir).join(own::SOCKET))
            }
            model::Caddy::External { admin } => {
                admin.parse().map_err(|mistake: String| anyhow!(mistake))?
            }
        };
        Ok(Self {
            admin: Admin::new(host.clone(), address),
            host,
            server: server.clone(),
            docker,
            builder,
        })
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

    /// What Caddy sees in the route file of this name.
    async fn seen_by_caddy(&self, name: &str) -> Result<String> {
        let request = ::http::Request::get(format!("/{name}"))
            .header("host", routes::probe_host(&self.server));
        let address = overlay::private_address(&self.server);
        let answer = admin::fetch(&*self.host, &address, request.body(Vec::new())?).await;
        let answer = answer.with_context(|| format!("Caddy does not answer on {address}"))?;
        Ok(String::from_utf8_lossy(answer.body()).into())
    }

    /// Asking is surer than going by its version: it also shows whether it may read the folder.
    async fn reads_files(&self) -> Result<bool> {
        if self.seen_by_caddy(READABLE).await? == READABLE_CONTENT {
            return Ok(true);
        } else if self.host.read_file(&self.route_file(READABLE)).await?.is_none() {
            self.make_folder().await?;
        }
        Ok(self.seen_by_caddy(READABLE).await? == READABLE_CONTENT)
    }

    async fn make_folder(&self) -> Result<()> {
        if !self.server.has_external_caddy() {
            self.host
                .create_dir(
                    Path::new(&self.server.route_dir)
                        .parent()
                        .unwrap_or(Path::new(&self.server.route_dir)),
                    0o700,
                )
                .await?;
        }
        self.host.create_dir(Path::new(&self.server.route_dir), 0o755).await?;
        // Caddy may run as any user, and must be able to append to it.
        self.host.write_file(&self.route_file(record::FILE), b"", 0o622).await?;
        self.host.write_file(&self.route_file(READABLE), READABLE_CONTENT.as_bytes(), 0o644).await
    }

    async fn routes<'a>(&'a self, sites: &'a [Site], switching: Switching) -> Result<Routes<'a>> {
        let mut pointed = Vec::new();
        for site in sites {
            let file = match switching {
                Switching::ByFile => None,
                Switching::ByReload => self.host.read_file(&self.route_file(&site.app)).await?,
            };
            pointed.push((
                site,
                Route::parse(&String::from_utf8_lossy(&file.unwrap_or_default())).to_string(),
            ));
        }
        Ok(Routes::new(&self.server, pointed, switching))
    }

    /// The table with which the `current` configuration serves `sites`, if there is one.
    fn fit_late(&self, current: &Value, sites: &[Site]) -> Option<late::Table> {
        // A named site is served a little faster than a late one, so while nothing can be lost, all are named.
        sites.iter().find(|site| site.is_live)?;
        let named = config::named_sites(current, &self.server)?;
        let table = late::Table::between(&self.server, &named, sites)?;
        let routes = Routes::new(
            &self.server,
            named.iter().map(|site| (site, String::new())).collect(),
            Switching::ByFile,
        );
        (config::with_routes(current, &routes).ok()? == *current).then_some(table)
    }

    /// Returns whether it had to change. The links come first, so that no entry leads to an earlier app.
    async fn write_table(&self, table: &late::Table) -> Result<bool> {
        if !table.links.is_empty() {
            self.host.link(Path::new(&self.server.route_dir), &table.links).await?;
        }
        let text = table.text();
        let is_stale = self.seen_by_caddy(late::FILE).await? != text;
        if is_stale {
            self.host.write_file(&self.route_file(late::FILE), text.as_bytes(), 0o644).await?;
        }
        Ok(is_stale)
    }

    /// Returns whether anything had to change. `known` is the configuration, if it has just been read.
    async fn apply(
        &self,
        sites: &[Site],
        switching: Switching,
        mut known: Option<(Value, Option<String>)>,
    ) -> Result<bool> {
        let routes = self.routes(sites, switching).await?;
        // Someone else may edit a joined Caddy between our reading and our writing.
        for _ in 0..3 {
            let (current, version) = match known.take() {
                Some(known) => known,
                None => self.admin.config().await?,
            };
            let wanted = config::with_routes(&current, &routes)?;
            // Caddy shares a port with another Caddy silently, and each would get half the requests.
            for port in config::ports(&wanted).difference(&config::ports(&current)) {
                // On a Swarm, Docker listens for it from the start.
                ensure!(
                    self.server.swarm.is_some() || !self.host.is_listening(*port).await,
                    own::port_is_busy(&self.server, *port)
                );
            }
            if wanted == current || self.admin.replace(&wanted, version.as_deref()).await? {
                return Ok(wanted != current);
            }
        }
        bail!("Caddy's configuration keeps changing under Cutover")
    }
}

#[async_trait]
impl Router for Caddy {
    async fn sync_config(&self, sites: &[Site], out: &dyn Output) -> Result<Switching> {
        let current = match (&self.server.caddy, self.admin.config().await) {
            (model::Caddy::External { .. }, read) | (_, read @ Ok(_)) => read?,
            (_, Err(_)) => own::start(self, out).await?,
        };
        if let Some(root) = &self.server.https.acme_root {
            self.host
                .write_file(&self.route_file(policies::ACME_ROOT), root.as_bytes(), 0o644)
                .await?;
        }
        let was_bare = !config::has_routes(&current.0, &self.server);
        if was_bare {
            self.apply(sites, Switching::ByReload, None).await?;
        }
        let switching =
            if self.reads_files().await? { Switching::ByFile } else { Switching::ByReload };
        let by_file = switching == Switching::ByFile;
        let has_changed = match self.fit_late(&current.0, sites).filter(|_| by_file) {
            Some(table) => self.write_table(&table).await?,
            None => {
                let reloaded =
                    self.apply(sites, switching, Some(current).filter(|_| !was_bare)).await?;
                let has_table = by_file && !late::spares(&self.server, sites).is_empty();
                reloaded | (has_table && self.write_table(&late::Table::default()).await?)
            }
        };
        if has_changed || was_bare {
            out.say(&format!("gave Caddy on {} its routes", self.server.name));
        }
        Ok(switching)
    }

    async fn reads_route_files(&self) -> bool {
        self.seen_by_caddy(READABLE).await.is_ok_and(|seen| seen == READABLE_CONTENT)
    }

    async fn write_route(&self, app: &str, route: &Route, fence: Option<u64>) -> Result<()> {
        let (file, content) = (self.route_file(app), route.to_string());
        // Only a server that is reached over SSH can be written to by two nodes.
        let Some(fence) = fence.filter(|_| self.server.ssh.is_some()) else {
            return self.host.write_file(&file, content.as_bytes(), 0o644).await;
        };
        let fence_file = self.route_file(&fence_file(app));
        let arguments =
            [&*file.to_string_lossy(), &content, &fence_file.to_string_lossy(), &fence.to_string()];
        let written = script(&*self.host, FENCED_WRITE, &arguments, &[][..]).await;
        written.map(drop).with_context(|| format!("cannot write {}", file.display()))
    }

    async fn remove_app_files(&self, app: &str) -> Result<()> {
        let beside = [
            fence_file(app),
            overlay::port_file(app, Slot::Blue),
            overlay::port_file(app, Slot::Green),
        ];
        for name in beside.iter().map(String::as_str).chain([app]) {
            self.host.remove(&self.route_file(name)).await?;
        }
        Ok(())
    }

    async fn current_route(&self, app: &str) -> Result<Route> {
        Ok(Route::parse(&self.seen_by_caddy(app).await?))
    }

    async fn in_flight(&self, instances: &[Address]) -> Result<u64> {
        let open = self.admin.open_requests().await?;
        let count = |address: &Address| {
            // An instance that Caddy has found by name is listed only while it is in use.
            let count =
                open.get(&address.to_string()).copied().or(self.server.swarm.as_ref().map(|_| 0));
            count.with_context(|| format!("Caddy does not know {address}"))
        };
        instances.iter().map(count).sum()
    }

    async fn set_upstream_port(&self, app: &str, slot: Slot, port: u16) -> Result<()> {
        let (file, port) = (self.route_file(&overlay::port_file(app, slot)), port.to_string());
        if self.host.read_file(&file).await?.as_deref() == Some(port.as_bytes()) {
            return Ok(());
        }
        self.host.write_file(&file, port.as_bytes(), 0o644).await
    }

    async fn read_request_log(&self, place: &mut Option<u64>) -> Result<Vec<LoggedRequest>> {
        let path = self.route_file(record::FILE);
        let (length, text) =
            self.host.read_from(&path, place.unwrap_or(u64::MAX)).await?.unwrap_or_default();
        let whole_lines = text.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
        let mut next = place
            .map_or(length, |place| if place > length { 0 } else { place + whole_lines as u64 });
        // An own Caddy rolls the file by itself.
        if next > LARGEST_REQUEST_LOG && self.server.has_external_caddy() {
            self.host.truncate(&path).await?;
            next = 0;
        }
        *place = Some(next);
        Ok(record::read(&text[..whole_lines]))
    }

    async fn reload(&self) -> Result<()> {
        let (current, version) = self.admin.config().await?;
        self.admin.replace(&current, version.as_deref()).await.map(drop)
    }

    async fn uninstall(&self, certificates: Certificates) -> Result<()> {
        let model::Caddy::External { .. } = self.server.caddy else {
            return own::remove(self, certificates == Certificates::Delete).await;
        };
        let (current, version) = self.admin.config().await?;
        let without = config::without_routes(&current, &self.server);
        ensure!(
            without == current || self.admin.replace(&without, version.as_deref()).await?,
            "Caddy's configuration changed meanwhile"
        );
        self.host.remove(&self.route_file(record::FILE)).await?;
        self.host.remove(&self.route_file(READABLE)).await
    }
}
