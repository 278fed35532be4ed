//! Allocates loopback ports to apps. Each replica gets a pair: one port for each slot.

use std::collections::HashSet;

use anyhow::{Context, Result};

use super::Services;
use crate::model::{Placement, Server};
use crate::store::{Lock, LockGuard};

/// Finds free ports. It holds [`Lock::Ports`], so keep it until the ports have been stored.
pub struct PortAllocator<'a> {
    services: &'a Services,
    pub lock: LockGuard,
}

impl<'a> PortAllocator<'a> {
    /// Waits for the port allocation lock.
    pub async fn lock(services: &'a Services) -> Result<Self> {
        Ok(Self { services, lock: services.store.lock(Lock::Ports).await? })
    }

    /// Finds `count` pairs of ports that nothing on the server's machine has been given or listens
    /// on, and returns the first port of each. `pending` are placements that are not stored yet.
    pub async fn free_pairs(
        &self,
        server: &Server,
        count: usize,
        pending: &[Placement],
    ) -> Result<Vec<u16>> {
        let taken = self.taken_ports(server, pending).await?;
        let host = self.services.connections.host(server)?;
        let mut candidates = (server.first_port..u16::MAX)
            .step_by(2)
            .filter(|&blue| !taken.contains(&blue) && !taken.contains(&(blue + 1)));
        let exhausted = || format!("{} has no free ports left", server.name);
        let mut free = Vec::new();
        while free.len() < count {
            let blue = candidates.next().with_context(exhausted)?;
            if !host.is_listening(blue).await && !host.is_listening(blue + 1).await {
                free.push(blue);
            }
        }
        Ok(free)
    }

    /// The ports of the apps and Caddys of every server that is on the same machine as `server`.
    async fn taken_ports(&self, server: &Server, pending: &[Placement]) -> Result<HashSet<u16>> {
        let store = &self.services.store;
        let mut neighbours = store.read().all::<Server>().await?;
        neighbours.retain(|other| other.machine() == server.machine());
        let is_on_machine = |placement: &&Placement| {
            neighbours.iter().any(|other| other.entity.id == placement.server_id)
        };
        let stored = store.read().all::<Placement>().await?;
        let app_ports =
            stored.iter().chain(pending).filter(is_on_machine).flat_map(Placement::ports);
        let caddy_ports = neighbours.iter().flat_map(|other| [other.http_port, other.https_port]);
        Ok(app_ports.chain(caddy_ports).collect())
    }
}
