//! An external Caddy: one that the user runs, and to which Cutover only adds routes.

use anyhow::{Result, ensure};
use async_trait::async_trait;

use super::admin::Snapshot;
use super::client::Client;
use super::config;
use super::lifecycle::Lifecycle;
use super::names::{READ_TEST_FILE, REQUEST_LOG_FILE};
use crate::host::{Address, Output};
use crate::router::interface::Certificates;

pub struct External {
    pub admin_address: Address,
}

#[async_trait]
impl Lifecycle for External {
    fn admin_address(&self) -> Address {
        self.admin_address.clone()
    }

    async fn ensure_running(&self, client: &Client, _: &dyn Output) -> Result<Snapshot> {
        client.admin.read_config().await
    }

    async fn uninstall(&self, client: &Client, _: Certificates) -> Result<()> {
        let current = client.admin.read_config().await?;
        let wanted = config::without_routes(&current.config, &client.server);
        if wanted != current.config {
            let is_replaced = client.admin.replace_config(&current, &wanted).await?;
            ensure!(
                is_replaced,
                "Caddy's configuration changed while Cutover was removing its routes: try again"
            );
        }
        client.remove_file(REQUEST_LOG_FILE).await?;
        client.remove_file(READ_TEST_FILE).await
    }

    fn port_conflict_advice(&self) -> &'static str {
        "stop what listens there, or choose another with --http-port or --https-port"
    }
}
