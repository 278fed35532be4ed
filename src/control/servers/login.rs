//! Tests a server's SSH login, and pins its host key.

use super::check::check_tunnels;
use crate::control::{Control, Problem, Result};
use crate::host::UnpinnedKey;
use crate::host::facts::HostFacts;
use crate::model::Server;

/// What to do when a server has no pinned host key.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum HostKeyPolicy {
    /// Pin the key that the server presents.
    AcceptNew,
    /// Fail, and show the key so that the user can verify it.
    Strict,
}

impl HostKeyPolicy {
    /// Returns the policy for a value of `--accept-host-key`.
    pub fn from_flag(accept_host_key: bool) -> Self {
        if accept_host_key { Self::AcceptNew } else { Self::Strict }
    }
}

impl Control {
    /// Logs in on a new connection, and checks that sshd allows the tunnels that Cutover needs.
    pub(super) async fn log_in(
        &self,
        server: &mut Server,
        host_keys: HostKeyPolicy,
    ) -> Result<HostFacts> {
        let connections = &self.services.connections;
        loop {
            connections.forget(server.entity.id);
            let host = connections.host(server).map_err(|error| format!("{error:#}"))?;
            let error = match HostFacts::of(&*host).await {
                Ok(facts) => {
                    check_tunnels(&*host, server, &facts).await.map_err(Problem::Upstream)?;
                    return Ok(facts);
                }
                Err(error) => error,
            };
            let Some(UnpinnedKey(key)) = error.downcast_ref() else {
                return Err(Problem::Upstream(error));
            };
            if host_keys == HostKeyPolicy::Strict {
                let detail = format!("{error:#}");
                return Err(Problem::UnpinnedKey { shown: key.clone(), detail });
            }
            server.host_key = Some(key.clone());
        }
    }
}
