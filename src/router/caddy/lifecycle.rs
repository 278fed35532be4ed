//! The operations that differ between a managed and an external Caddy.

use anyhow::Result;
use async_trait::async_trait;

use super::admin::Snapshot;
use super::client::Client;
use crate::host::{Address, Output};
use crate::router::interface::Certificates;

/// How a server's Caddy is found, started and removed.
#[async_trait]
pub trait Lifecycle: Send + Sync {
    /// Where Caddy's admin API listens.
    fn admin_address(&self) -> Address;

    /// Returns Caddy's configuration, after starting Caddy if Cutover manages it and it is down.
    async fn ensure_running(&self, client: &Client, out: &dyn Output) -> Result<Snapshot>;

    /// Removes what Cutover has set up on the server for routing.
    async fn uninstall(&self, client: &Client, certificates: Certificates) -> Result<()>;

    /// What the user can do when another program listens on a port that Caddy needs.
    fn port_conflict_advice(&self) -> &'static str;
}
