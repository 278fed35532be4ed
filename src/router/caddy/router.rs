//! Implements [`Router`] for Caddy.

use std::sync::Arc;

use anyhow::{Context, Result};
use async_trait::async_trait;
use tokio::io::empty;

use super::admin::Admin;
use super::client::Client;
use super::container::Container;
use super::external::External;
use super::features::Features;
use super::lifecycle::Lifecycle;
use super::managed::Managed;
use super::names::{self, REQUEST_LOG_FILE};
use super::request_log;
use super::sync::ConfigSync;
use super::systemd::Unit;
use crate::host::docker::{Builder, Connector};
use crate::host::{Address, Host, Output, script};
use crate::model::{self, Server, Slot, Topology};
use crate::router::interface::{Certificates, LoggedRequest, Router, Switching};
use crate::router::route::Route;
use crate::router::site::Site;

/// The size at which Cutover truncates a request log that Caddy does not rotate.
const MAX_REQUEST_LOG_BYTES: u64 = 32 << 20;

/// Writes `$2` to the file `$1`, unless the fence file `$3` has a later fence than `$4`. The
/// content is an argument and not standard input, so a node that stalls cannot keep the lock.
const FENCED_WRITE: &str = r#"umask 022
    mkdir -p "${1%/*}"
    exec 9>>"$3"
    flock 9
    [ "0$(cat "$3")" -le "$4" ] || { echo "another node has switched it since" >&2; exit 1; }
    printf %s "$4" >"$3"
    printf %s "$2" >"$3.draft"
    sync "$3.draft"
    mv -f "$3.draft" "$1"
    sync "${1%/*}""#;

/// A server's Caddy, managed or external.
pub struct Caddy {
    client: Client,
    lifecycle: Box<dyn Lifecycle>,
}

impl Caddy {
    /// Makes no connection yet. Only a managed Caddy uses `docker`, which is the server's Docker,
    /// and `builder`, which may have Caddy's image.
    pub fn new(
        host: Arc<dyn Host>,
        server: &Server,
        docker: Connector,
        builder: Builder,
    ) -> Result<Self> {
        let lifecycle: Box<dyn Lifecycle> = match server.caddy.clone() {
            model::Caddy::Container { image, dir } => {
                Box::new(Managed::new(&dir, Container { image, connect: docker, builder }))
            }
            model::Caddy::Unit { image, dir } => {
                Box::new(Managed::new(&dir, Unit { image, builder }))
            }
            model::Caddy::External { admin } => {
                let admin_address = admin.parse::<Address>().map_err(anyhow::Error::msg)?;
                Box::new(External { admin_address })
            }
        };
        let admin = Admin::new(host.clone(), lifecycle.admin_address());
        Ok(Self { client: Client { host, server: server.clone(), admin }, lifecycle })
    }

    /// The warning for a server that switches with [`Switching::ByReload`].
    pub fn reload_warning(server: &Server) -> String {
        format!(
            "Caddy on {} cannot read route files, so each switch reloads it: that can drop a few \
             requests under load, and closes every site's WebSockets. It needs version 2.8 or \
             later, and read access to {}",
            server.name, server.route_dir
        )
    }
}

#[async_trait]
impl Router for Caddy {
    async fn sync_config(&self, sites: &[Site], out: &dyn Output) -> Result<Switching> {
        ConfigSync { client: &self.client, lifecycle: &*self.lifecycle, sites }.run(out).await
    }

    async fn reads_route_files(&self) -> bool {
        self.client.passes_read_test().await.unwrap_or(false)
    }

    async fn write_route(&self, app: &str, route: &Route, fence: Option<u64>) -> Result<()> {
        let content = route.to_string();
        let fence = match fence {
            // Only a server that is reached over SSH can be written to by two nodes.
            Some(fence) if self.client.server.ssh.is_some() => fence.to_string(),
            _ => return self.client.write_file(app, &content).await,
        };
        let path = self.client.path(app);
        let fence_path = self.client.path(&names::fence_file(app));
        let arguments = [&*path.to_string_lossy(), &content, &fence_path.to_string_lossy(), &fence];
        script(&*self.client.host, FENCED_WRITE, &arguments, empty())
            .await
            .with_context(|| format!("cannot write {}", path.display()))?;
        Ok(())
    }

    async fn remove_app_files(&self, app: &str) -> Result<()> {
        self.client.remove_file(&names::fence_file(app)).await?;
        for slot in [Slot::Blue, Slot::Green] {
            self.client.remove_file(&names::upstream_port_file(app, slot)).await?;
        }
        self.client.remove_file(app).await
    }

    async fn current_route(&self, app: &str) -> Result<Route> {
        Ok(Route::parse(&self.client.probe(app).await?))
    }

    async fn in_flight(&self, instances: &[Address]) -> Result<u64> {
        let open = self.client.admin.open_requests().await?;
        let count = |address: &Address| {
            let count = open.get(&address.to_string()).copied();
            match self.client.server.topology() {
                Topology::PortPerInstance => {
                    count.with_context(|| format!("Caddy has no upstream at {address}"))
                }
                // Caddy lists an instance that it has found by name only while it is in use.
                Topology::NamePerSlot => Ok(count.unwrap_or(0)),
            }
        };
        instances.iter().map(count).sum()
    }

    async fn set_upstream_port(&self, app: &str, slot: Slot, port: u16) -> Result<()> {
        let file = names::upstream_port_file(app, slot);
        let port = port.to_string();
        if self.client.read_file(&file).await?.as_deref() == Some(port.as_bytes()) {
            return Ok(());
        }
        self.client.write_file(&file, &port).await
    }

    async fn read_request_log(&self, offset: &mut Option<u64>) -> Result<Vec<LoggedRequest>> {
        let Client { host, server, .. } = &self.client;
        let path = self.client.path(REQUEST_LOG_FILE);
        let (length, text) =
            host.read_from(&path, offset.unwrap_or(u64::MAX)).await?.unwrap_or_default();
        // Caddy may still be writing the last line.
        let complete = text.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
        let mut next = match *offset {
            None => length,
            // The file has been rotated or truncated.
            Some(offset) if offset > length => 0,
            Some(offset) => offset + complete as u64,
        };
        if next > MAX_REQUEST_LOG_BYTES && !Features::of(server).rotates_request_log {
            host.truncate(&path).await?;
            next = 0;
        }
        *offset = Some(next);
        Ok(request_log::parse(&text[..complete]))
    }

    async fn reload(&self) -> Result<()> {
        let current = self.client.admin.read_config().await?;
        // If someone else has just changed the configuration, that has reloaded Caddy too.
        self.client.admin.replace_config(&current, &current.config).await?;
        Ok(())
    }

    async fn uninstall(&self, certificates: Certificates) -> Result<()> {
        self.lifecycle.uninstall(&self.client, certificates).await
    }
}
