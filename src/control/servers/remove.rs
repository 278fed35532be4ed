//! Removes a server, and Cutover's part of its Caddy.

use crate::control::views::ServerView;
use crate::control::{Caller, Control, Problem, RemovalOptions, Result};
use crate::router::Certificates;
use crate::store::Lock;

impl Control {
    /// Removes a server that has no apps. With `force`, this also removes an unreachable server.
    pub async fn remove_server(
        &self,
        caller: Caller,
        name: &str,
        options: RemovalOptions,
    ) -> Result<ServerView> {
        let RemovalOptions { purge, force } = options;
        let server = self.find_server(caller, name).await?;
        self.require_node_unless_forced(name, &server.node, options).await?;
        // No app may be added to the server between the check and the removal.
        let _ports_lock = self.store.lock(Lock::Ports).await?;
        let apps = self.store.read().apps_on(server.entity.id).await?;
        if let Some(app) = apps.first() {
            return Err(Problem::Conflict(format!(
                "{name} still has {} app(s), such as {}: remove them first",
                apps.len(),
                app.name
            )));
        }

        let _server_lock = self.store.lock(Lock::Server(server.entity.id)).await?;
        let certificates = if purge { Certificates::Delete } else { Certificates::Keep };
        let removal =
            async { self.services.connections.router(&server)?.uninstall(certificates).await };
        let warnings = match removal.await {
            Ok(()) => Vec::new(),
            Err(error) if force => vec![format!("Caddy is left as it is: {error:#}")],
            Err(error) => {
                return Err(Problem::Upstream(
                    error.context("cannot remove Caddy (--force forgets the server anyway)"),
                ));
            }
        };
        let mut tx = self.store.begin().await?;
        tx.delete(server.entity.id).await?;
        tx.commit().await?;
        self.services.connections.forget(server.entity.id);
        Ok(ServerView { server, running: None, queued: 0, warnings })
    }
}
