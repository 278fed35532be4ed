//! Work that nobody asks for.

mod catch_up;
mod outbox;

use std::sync::Arc;

use futures_util::future::join_all;

use crate::host::ProcessLog;
use crate::model::Server;
use crate::stages::Adapters;

/// Works until it is dropped. All of it can be cut off at any point.
pub async fn work(adapters: Arc<Adapters>, public_url: String) {
    tokio::join!(
        restore_routes(&adapters),
        outbox::deliver(adapters.clone(), public_url),
        catch_up::watch(adapters.clone())
    );
}

/// A joined Caddy that was restarted from its own Caddyfile has lost Cutover's routes.
async fn restore_routes(adapters: &Adapters) {
    let restore = async |server: Server| {
        if let Err(error) = adapters.publish(&server, &ProcessLog).await {
            tracing::warn!("cannot check the routes on {}: {error:#}", server.name);
        }
    };
    match adapters.store.read().all().await {
        Ok(servers) => drop(join_all(servers.into_iter().map(restore)).await),
        Err(error) => tracing::error!("cannot list the servers: {error:#}"),
    }
}
