//! Setting a Swarm up as a server: its settings, and logins to its other machines.

use anyhow::{Context, ensure};

use super::requests::NewServer;
use super::{Control, Problem, Result};
use crate::host::{Address, Host, Ssh, UnpinnedKey};
use crate::model::{Peer, Server, SshLogin, Swarm, names};
use crate::runtime::swarm::members::{self, Member};

const SSH_PORT: u16 = 22;

pub(super) fn settings(request: &NewServer) -> Result<Option<Swarm>, String> {
    if !request.swarm {
        return request
            .image_registry
            .as_ref()
            .map_or(Ok(None), |_| Err("--image-registry goes with --swarm".into()));
    } else if request.caddy_admin.is_some() || request.https.cutover_domain.is_some() {
        return Err("a Swarm's Caddy is on its overlay network, so --swarm goes with neither --caddy-admin nor --cutover-domain".into());
    }
    let registry =
        request.image_registry.as_deref().map(|registry| registry.trim_end_matches('/').to_owned());
    if registry
        .as_ref()
        .is_some_and(|registry| registry.contains("//") || names::image(registry).is_err())
    {
        return Err("write --image-registry as HOST[:PORT][/FOLDER], with no scheme".into());
    }
    Ok(Some(Swarm { registry, ..Swarm::default() }))
}

impl Control {
    /// Pins the host key of each machine of the Swarm that has none pinned. Returns what it did.
    pub(super) async fn accept_nodes(&self, server: &mut Server) -> Result<Vec<String>> {
        let mut swarm =
            server.swarm.clone().ok_or_else(|| format!("{} is not a Swarm", server.name))?;
        let manager = self.services.connections.docker(server).await.map_err(Problem::Upstream)?;
        swarm.manager = members::manager_id(&manager)
            .await
            .map_err(|error| format!("{}: {error}", server.name))?;
        let (members, mut notes) =
            (members::list(&manager).await.map_err(Problem::Upstream)?, Vec::new());
        swarm.peers.retain(|id, _| members.iter().any(|member| member.id == *id));
        for member in &members {
            if swarm.can_connect_to(&member.id) {
                continue;
            }
            let lost = match swarm.registry {
                Some(_) => "commands, readings and clean-up do not work there",
                None => {
                    "deploys fail while it can be given tasks, unless images go through an --image-registry"
                }
            };
            notes.push(match self.meet(server, member).await {
                Ok(peer) => {
                    let note = format!(
                        "the host key {} of the Swarm node {} is pinned as first seen",
                        peer.host_key, member.name
                    );
                    swarm.peers.insert(member.id.clone(), peer);
                    note
                }
                Err(error) => format!(
                    "cannot sign in to the Swarm node {} ({error:#}), so {lost}",
                    member.name
                ),
            });
        }
        server.swarm = Some(swarm);
        Ok(notes)
    }

    /// From the manager, as the manager's user, on port 22 or else on the manager's.
    async fn meet(&self, server: &Server, member: &Member) -> anyhow::Result<Peer> {
        let (via, identity) = (
            self.services.connections.host(server)?,
            self.store.identity(server).context("give --identity")?,
        );
        let (user, own_port) =
            server.ssh.clone().map_or(("root".into(), SSH_PORT), |login| (login.user, login.port));
        let is_usual = via.connect(&Address::Tcp(member.address.clone(), SSH_PORT)).await.is_ok();
        let ssh = SshLogin {
            user,
            host: member.address.clone(),
            port: if is_usual { SSH_PORT } else { own_port },
        };
        let sign_in = async |host_key| {
            Ssh::new(via.clone(), &ssh, &identity, host_key)?.free_megabytes().await
        };
        let refusal = sign_in(None).await.err().context("it showed no key")?;
        let UnpinnedKey(host_key) = refusal.downcast()?;
        sign_in(Some(host_key.clone())).await?;
        Ok(Peer { ssh, host_key })
    }

    /// For `server check`.
    pub(super) async fn check_swarm(
        &self,
        server: &Server,
        swarm: &Swarm,
    ) -> anyhow::Result<String> {
        let mut members = members::list(&self.services.connections.docker(server).await?).await?;
        let all = members.len();
        members.retain(|member| member.is_ready && member.is_active);
        for Member { id, name, .. } in members.iter().filter(|_| swarm.registry.is_none()) {
            ensure!(
                swarm.can_connect_to(id),
                "images cannot be uploaded to {name}: run `cutover server set {} --accept-nodes`",
                server.name
            );
        }
        Ok(format!("{} of its {all} machine(s) take tasks", members.len()))
    }
}
