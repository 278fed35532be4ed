//! Lists the nodes of a Swarm.

use anyhow::{Result, ensure};
use bollard::models::{Node, NodeSpecAvailabilityEnum, NodeState};

use crate::host::docker::{Docker, api_error};

/// One node of a Swarm.
pub struct Member {
    pub id: String,
    pub name: String,
    /// The address at which the other nodes reach this one.
    pub address: String,
    pub is_ready: bool,
    /// Whether Swarm may assign tasks to the node.
    pub is_active: bool,
}

/// Returns the node id of a Docker daemon, and fails unless it is a Swarm manager.
pub async fn manager_id(docker: &Docker) -> Result<String> {
    let swarm = docker.api.info().await.map_err(api_error)?.swarm.unwrap_or_default();
    ensure!(
        swarm.control_available == Some(true),
        "its Docker is not a Swarm manager: run `docker swarm init` there, or add a manager"
    );
    Ok(swarm.node_id.unwrap_or_default())
}

pub async fn list(manager: &Docker) -> Result<Vec<Member>> {
    let member = |node: Node| {
        let status = node.status.unwrap_or_default();
        // A manager can show 0.0.0.0 as its own address.
        let as_manager = node.manager_status.and_then(|status| {
            Some(status.addr?.rsplit_once(':')?.0.trim_matches(['[', ']']).to_owned())
        });
        Member {
            id: node.id.unwrap_or_default(),
            name: node.description.and_then(|description| description.hostname).unwrap_or_default(),
            address: as_manager.or(status.addr).unwrap_or_default(),
            is_ready: status.state == Some(NodeState::READY),
            is_active: node.spec.and_then(|spec| spec.availability)
                == Some(NodeSpecAvailabilityEnum::ACTIVE),
        }
    };
    Ok(manager.api.list_nodes(None).await.map_err(api_error)?.into_iter().map(member).collect())
}
