//! Adds a server: checks what the machine has, and sets Caddy up on it.

use super::check::port_warning;
use super::login::HostKeyPolicy;
use crate::control::requests::NewServer;
use crate::control::views::ServerView;
use crate::control::{Caller, Control, Problem, Result};
use crate::deploy::routing;
use crate::host::{self, ProcessLog};
use crate::model::{self, Server, SshLogin};
use crate::router::{Caddy, Certificates, Switching};

impl Control {
    /// Adds a server. This starts a managed Caddy on it, or adds routes to its external Caddy.
    pub async fn add_server(&self, caller: Caller, request: NewServer) -> Result<ServerView> {
        let mut server = self.new_server(caller, &request)?;
        if self.store.read().named::<Server>(&server.name).await?.is_some() {
            return Err(Problem::Conflict(format!("there is already a server `{}`", server.name)));
        }
        self.apply_https(&mut server, &request.https).await?;
        let host_keys = HostKeyPolicy::from_flag(request.accept_host_key);
        match self.set_up_server(&mut server, host_keys).await {
            Ok(warnings) => Ok(ServerView { warnings, ..self.server_view(caller, server).await? }),
            Err(problem) => {
                self.services.connections.forget(server.entity.id);
                Err(problem)
            }
        }
    }

    /// Prepares the machine and stores the server. Returns warnings.
    async fn set_up_server(
        &self,
        server: &mut Server,
        host_keys: HostKeyPolicy,
    ) -> Result<Vec<String>> {
        let connections = &self.services.connections;
        let mut warnings = self.prepare_machine(server, host_keys).await?;
        warnings.extend(port_warning(&*connections.host(server)?, server).await);
        if server.swarm.is_some() {
            warnings.extend(self.accept_nodes(server).await?);
        }
        match self.configure_caddy_and_store(server).await {
            Ok(Switching::ByFile) => {}
            Ok(Switching::ByReload) => warnings.push(Caddy::reload_warning(server)),
            Err(problem) => {
                // This fails if Caddy was never reached, but then there is nothing to undo.
                connections.router(server)?.uninstall(Certificates::Delete).await.ok();
                return Err(problem);
            }
        }
        Ok(warnings)
    }

    async fn configure_caddy_and_store(&self, server: &Server) -> Result<Switching> {
        let switching = routing::sync_config_unlocked(&self.services, server, &ProcessLog)
            .await
            .map_err(Problem::Upstream)?;
        let mut tx = self.store.begin().await?;
        tx.insert(server).await?;
        tx.commit().await?;
        Ok(switching)
    }

    /// Makes sure that apps can run on the machine, and chooses whether its managed Caddy is a
    /// container or a systemd unit. Returns warnings.
    async fn prepare_machine(
        &self,
        server: &mut Server,
        host_keys: HostKeyPolicy,
    ) -> Result<Vec<String>> {
        let connections = &self.services.connections;
        let mut warnings = Vec::new();
        if let Some(login) = server.ssh.clone() {
            let facts = self.log_in(server, host_keys).await?;
            if !facts.has_docker {
                if server.swarm.is_some() {
                    let problem = format!("{login} has no Docker, so it cannot manage a Swarm");
                    return Err(problem.into());
                }
                if !facts.has_systemd {
                    let problem =
                        format!("{login} runs neither Docker nor systemd: install Docker there");
                    return Err(problem.into());
                }
                if let model::Caddy::Container { image, dir } = server.caddy.clone() {
                    server.caddy = model::Caddy::Unit { image, dir };
                }
                return Ok(vec![format!(
                    "{} has no Docker, so only the systemd and elixir pipelines can deploy to it",
                    server.name
                )]);
            }
            if login.user != "root" && connections.docker(server).await.is_err() {
                self.add_to_docker_group(server, &login).await?;
                warnings.push(format!("{} was added to the docker group", login.user));
            }
        }
        connections.docker(server).await.map_err(Problem::Upstream)?;
        Ok(warnings)
    }

    /// Lets the SSH user open Docker's socket, because a tunnel cannot be opened through sudo. The
    /// group gives no rights that sudo has not already given.
    async fn add_to_docker_group(&self, server: &Server, login: &SshLogin) -> Result<()> {
        let connections = &self.services.connections;
        let host = connections.host(server)?;
        host::script(&*host, r#"usermod -aG docker "$1""#, &[&login.user], &[][..])
            .await
            .map_err(Problem::Upstream)?;
        connections.forget(server.entity.id);
        Ok(())
    }
}
