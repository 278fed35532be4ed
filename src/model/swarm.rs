//! A server that is a Docker Swarm, and the names of Cutover's networks and services in it.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Server, Slot, SshLogin};

/// A service's name is a DNS label, which has at most this many bytes.
const MAX_NAME_BYTES: usize = 63;

/// The settings of a server that is a Docker Swarm.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Swarm {
    /// The Swarm node id of the machine that the server's SSH address points to.
    pub manager: String,
    /// The registry to which images are pushed for the Swarm's machines to pull. Without one,
    /// Cutover uploads images to each machine.
    pub registry: Option<String>,
    /// The other machines that Cutover connects to, by Swarm node id.
    pub peers: BTreeMap<String, Peer>,
}

impl Swarm {
    /// Whether Cutover can connect to the machine with this Swarm node id.
    pub fn can_connect_to(&self, machine: &str) -> bool {
        machine == self.manager || self.peers.contains_key(machine)
    }
}

/// Another machine of a Swarm. Cutover connects to it through the manager, with the server's SSH
/// key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Peer {
    pub ssh: SshLogin,
    pub host_key: String,
}

impl Server {
    /// Returns the name of the overlay network that Caddy and the services share.
    pub fn overlay(&self) -> String {
        format!("cutover-{}-{}", self.name, self.entity.id.short())
    }

    /// Returns the name of the Swarm service for an app's web process, or for one of its workers,
    /// in `slot`.
    pub fn service_name(&self, app: &str, slot: Slot, worker: Option<&str>) -> String {
        let web = format!("{app}-{}-{slot}", self.entity.id.short());
        let Some(worker) = worker else { return web };
        let full_name = format!("{web}-{worker}");
        if full_name.len() <= MAX_NAME_BYTES {
            return full_name;
        }
        format!("{:.54}-{}", full_name, hex::encode(&Sha256::digest(&full_name)[..4]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Id;

    #[test]
    fn the_longest_names_still_give_each_service_a_unique_dns_label() {
        let server = Server::for_tests(Id::generate(), "one");
        let long = "a".repeat(39);
        let names = [None, Some(format!("{long}x")), Some(format!("{long}y"))]
            .map(|worker| server.service_name(&format!("{long}b"), Slot::Green, worker.as_deref()));
        assert!(names.iter().all(|name| name.len() <= MAX_NAME_BYTES) && names[1] != names[2]);
    }
}
