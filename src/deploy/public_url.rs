//! The URL of this installation, for webhooks and for links in statuses and notifications.

use anyhow::{Context, Result};

use super::Services;
use crate::model::Server;

/// Where forges and people reach this installation, with no slash at the end: `--public-url`, or
/// else a server's domain for Cutover, or else the listening address.
pub async fn public_url(services: &Services) -> Result<String> {
    let listening = services.listen_address.get().context("Cutover is not listening")?;
    if let Some(url) = &listening.public_url {
        return Ok(url.clone());
    }
    let servers = services.store.read().all::<Server>().await?;
    let served = servers
        .into_iter()
        .find_map(|server| Some((server.https.cutover_domain?, server.https_port)));
    Ok(match served {
        Some((domain, 443)) => format!("https://{domain}"),
        Some((domain, port)) => format!("https://{domain}:{port}"),
        None => format!("http://{}", listening.address),
    })
}
