//! Changes a server's HTTPS settings, Swarm members or SSH login.

use super::login::HostKeyPolicy;
use crate::control::requests::ServerChanges;
use crate::control::views::ServerView;
use crate::control::{Caller, Control, Result};
use crate::model::{Https, Server, names};

impl Control {
    pub async fn change_server(
        &self,
        caller: Caller,
        name: &str,
        changes: ServerChanges,
    ) -> Result<ServerView> {
        let mut server = self.find_server(caller, name).await?;
        self.require_node(name, &server.node).await?;
        if changes.https != Https::default() {
            server = self.change_https(server, &changes.https).await?;
        }
        let mut warnings = Vec::new();
        if changes.accept_nodes {
            warnings = self.accept_nodes(&mut server).await?;
            server =
                self.store.update(server.entity.id, |stored| stored.swarm = server.swarm).await?;
        }
        let changes_login = changes.ssh.is_some()
            || changes.identity.is_some()
            || changes.host_key.is_some()
            || changes.accept_host_key;
        if changes_login {
            server = self.change_login(server, changes).await?;
        }
        Ok(ServerView { warnings, ..self.server_view(caller, server).await? })
    }

    /// Changes the SSH login, and stores it only if it works.
    async fn change_login(&self, mut server: Server, changes: ServerChanges) -> Result<Server> {
        if server.ssh.is_none() {
            let name = &server.name;
            return Err(format!("{name} is this machine, and has no login to change").into());
        }
        if let Some(host_key) = changes.host_key {
            names::fingerprint(&host_key)?;
            server.host_key = Some(host_key);
        }
        if changes.accept_host_key {
            server.host_key = None;
        }
        server.ssh = changes.ssh.or(server.ssh);
        if let Some(identity) = &changes.identity {
            self.store.encrypt_identity(&mut server, identity)?;
        }

        let id = server.entity.id;
        let test_and_store = async {
            self.log_in(&mut server, HostKeyPolicy::from_flag(changes.accept_host_key)).await?;
            Ok(self.store.update(id, |stored| *stored = server.clone()).await?)
        };
        let stored = test_and_store.await;
        self.services.connections.forget(id);
        stored
    }
}
