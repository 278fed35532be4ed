//! A server that is a Swarm, and the names that Cutover's things have in it.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Server, Slot, SshLogin};

/// A service's name is a DNS label.
const LONGEST_NAME: usize = 63;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Swarm {
    /// Swarm's id for the machine that the server's login leads to.
    pub manager: String,
    /// Where images are pushed for the nodes to pull. With none, they are uploaded to each.
    pub registry: Option<String>,
    /// The other machines that Cutover signs in to, by Swarm's ids for them.
    pub peers: BTreeMap<String, Peer>,
}

impl Swarm {
    /// Whether Cutover can sign in to the machine with this id.
    pub fn can_connect_to(&self, machine: &str) -> bool {
        machine == self.manager || self.peers.contains_key(machine)
    }
}

/// It is reached from the manager, with the server's identity.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Peer {
    pub ssh: SshLogin,
    pub host_key: String,
}

impl Server {
    /// The overlay network that Caddy and the services share.
    pub fn overlay(&self) -> String {
        format!("cutover-{}-{}", self.name, self.entity.id.short())
    }

    /// The service of an app's slot, or of one of its workers there.
    pub fn service_name(&self, app: &str, slot: Slot, worker: Option<&str>) -> String {
        let web = format!("{app}-{}-{slot}", self.entity.id.short());
        let Some(worker) = worker else { return web };
        let whole = format!("{web}-{worker}");
        if whole.len() <= LONGEST_NAME {
            return whole;
        }
        format!("{:.54}-{}", whole, hex::encode(&Sha256::digest(&whole)[..4]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Id;

    #[test]
    fn the_longest_names_still_give_each_service_a_label_of_its_own() {
        let (server, long) = (Server::for_tests(Id::generate(), "one"), "a".repeat(39));
        let names = [None, Some(format!("{long}x")), Some(format!("{long}y"))]
            .map(|worker| server.service_name(&format!("{long}b"), Slot::Green, worker.as_deref()));
        assert!(names.iter().all(|name| name.len() <= LONGEST_NAME) && names[1] != names[2]);
    }
}
