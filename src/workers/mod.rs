//! Work that nobody asks for.

mod aftercare;
mod catch_up;
mod outbox;
mod per_app;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use crate::host::ProcessLog;
use crate::model::Server;
use crate::stages::Adapters;

const ROUTE_CHECK: Duration = Duration::from_secs(30);

/// Works until it is dropped. All of it can be cut off at any point.
pub async fn work(adapters: Arc<Adapters>, public_url: String) {
    tokio::join!(
        keep_routes(&adapters),
        outbox::deliver(adapters.clone(), public_url),
        catch_up::watch(adapters.clone()),
        aftercare::attend(adapters.clone()),
    );
}

/// A joined Caddy loses Cutover's routes whenever it loads its own Caddyfile.
async fn keep_routes(adapters: &Adapters) {
    let restore = async |server: Server| {
        if let Err(error) = adapters.publish(&server, &ProcessLog).await {
            tracing::warn!("cannot check the routes on {}: {error:#}", server.name);
        }
    };
    loop {
        match adapters.store.read().all::<Server>().await {
            Ok(servers) => {
                drop(join_all(servers.into_iter().filter(Server::is_joined).map(restore)).await)
            }
            Err(error) => tracing::error!("cannot list the servers: {error:#}"),
        }
        tokio::time::sleep(ROUTE_CHECK).await;
    }
}
