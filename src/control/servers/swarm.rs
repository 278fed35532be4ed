//! Sets a Swarm up as a server: its settings, and the SSH logins to its other machines.

use anyhow::{Context, ensure};

use crate::control::requests::NewServer;
use crate::control::{Control, Problem, Result};
use crate::host::{Address, Host, Ssh, UnpinnedKey};
use crate::model::{Peer, Server, SshLogin, Swarm, names};
use crate::runtime::swarm::members::{self, Member};

const SSH_PORT: u16 = 22;

/// Validates the Swarm settings of a new server. Returns `None` if the server is not a Swarm.
pub(super) fn settings(request: &NewServer) -> Result<Option<Swarm>, String> {
    if !request.swarm {
        if request.image_registry.is_some() {
            return Err("--image-registry goes with --swarm".into());
        }
        return Ok(None);
    }
    if request.caddy_admin.is_some() || request.https.cutover_domain.is_some() {
        return Err("a Swarm's Caddy is on its overlay network, so --swarm goes with neither \
                    --caddy-admin nor --cutover-domain"
            .into());
    }
    let registry = request.image_registry.as_deref().map(|name| name.trim_end_matches('/'));
    if registry.is_some_and(|name| name.contains("//") || names::image(name).is_err()) {
        return Err("write --image-registry as HOST[:PORT][/FOLDER], with no scheme".into());
    }
    Ok(Some(Swarm { registry: registry.map(String::from), ..Swarm::default() }))
}

impl Control {
    /// Pins the host key of each machine in the Swarm that has no pinned key. Returns a message
    /// for each such machine, which says what happened.
    pub(super) async fn accept_nodes(&self, server: &mut Server) -> Result<Vec<String>> {
        let mut swarm =
            server.swarm.clone().ok_or_else(|| format!("{} is not a Swarm", server.name))?;
        let manager = self.services.connections.docker(server).await.map_err(Problem::Upstream)?;
        swarm.manager = members::manager_id(&manager)
            .await
            .map_err(|error| format!("{}: {error}", server.name))?;
        let members = members::list(&manager).await.map_err(Problem::Upstream)?;
        swarm.peers.retain(|id, _| members.iter().any(|member| member.id == *id));

        let mut messages = Vec::new();
        for member in &members {
            if swarm.can_connect_to(&member.id) {
                continue;
            }
            match self.log_in_to_member(server, member).await {
                Ok(peer) => {
                    messages.push(format!(
                        "the host key {} of the Swarm node {} is pinned as first seen",
                        peer.host_key, member.name
                    ));
                    swarm.peers.insert(member.id.clone(), peer);
                }
                Err(error) => messages.push(login_failure_warning(&swarm, member, &error)),
            }
        }
        server.swarm = Some(swarm);
        Ok(messages)
    }

    /// Logs in to one of the Swarm's machines through the manager, as the manager's user. This uses
    /// port 22 if that is open, and otherwise the manager's SSH port.
    async fn log_in_to_member(&self, server: &Server, member: &Member) -> anyhow::Result<Peer> {
        let manager = self.services.connections.host(server)?;
        let identity = self.store.identity(server).context("give --identity")?;
        let (user, manager_port) = match &server.ssh {
            Some(login) => (login.user.clone(), login.port),
            None => ("root".into(), SSH_PORT),
        };
        let default_address = Address::Tcp(member.address.clone(), SSH_PORT);
        let is_default_open = manager.connect(&default_address).await.is_ok();
        let port = if is_default_open { SSH_PORT } else { manager_port };
        let ssh = SshLogin { user, host: member.address.clone(), port };

        let log_in = async |host_key| {
            Ssh::new(manager.clone(), &ssh, &identity, host_key)?.free_megabytes().await
        };
        // With no pinned key the login fails, and the error contains the machine's key.
        let error = log_in(None).await.err().context("it presented no host key")?;
        let UnpinnedKey(host_key) = error.downcast()?;
        log_in(Some(host_key.clone())).await?;
        Ok(Peer { ssh, host_key })
    }

    /// Checks that images can get to every machine that takes tasks.
    pub(super) async fn check_swarm(
        &self,
        server: &Server,
        swarm: &Swarm,
    ) -> anyhow::Result<String> {
        let mut members = members::list(&self.services.connections.docker(server).await?).await?;
        let total = members.len();
        members.retain(|member| member.is_ready && member.is_active);
        if swarm.registry.is_none() {
            for Member { id, name, .. } in &members {
                ensure!(
                    swarm.can_connect_to(id),
                    "images cannot be uploaded to {name}: run `cutover server set {} \
                     --accept-nodes`",
                    server.name
                );
            }
        }
        Ok(format!("{} of its {total} machine(s) take tasks", members.len()))
    }
}

fn login_failure_warning(swarm: &Swarm, member: &Member, error: &anyhow::Error) -> String {
    let consequence = match swarm.registry {
        Some(_) => "commands, telemetry and clean-up do not work there",
        None => {
            "deploys fail while it can be given tasks, unless images go through an --image-registry"
        }
    };
    format!("cannot sign in to the Swarm node {} ({error:#}), so {consequence}", member.name)
}
