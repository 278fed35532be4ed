//! The state of a Swarm service's tasks. It has its own types, as bollard's lack the addresses.

use std::collections::HashMap;

use anyhow::Result;
use serde::Deserialize;
use serde_json::{Value, json};

use super::members::Member;
use crate::host::Address;
use crate::host::docker::Docker;
use crate::runtime::labels::VERSION_LABEL;

/// The port that a task listens on.
pub const PORT_LABEL: &str = "cutover.port";

/// One attempt by Swarm to run a replica of a service.
#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct SwarmTask {
    #[serde(rename = "ID")]
    pub id: String,
    #[serde(rename = "NodeID")]
    pub node: String,
    created_at: String,
    desired_state: String,
    status: Status,
    spec: Value,
    networks_attachments: Vec<Value>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Status {
    state: String,
    err: String,
    container_status: HashMap<String, Value>,
}

/// Lists a service's tasks, oldest first. The list is empty if there is no such service.
pub async fn list(manager: &Docker, service: &str) -> Result<Vec<SwarmTask>> {
    let query =
        serde_urlencoded::to_string([("filters", json!({"service": [service]}).to_string())])?;
    let mut tasks: Vec<SwarmTask> =
        manager.read(&format!("/tasks?{query}")).await?.unwrap_or_default();
    tasks.sort_by(|a, b| (&a.created_at, &a.id).cmp(&(&b.created_at, &b.id)));
    Ok(tasks)
}

/// Finds the task that best explains why a service lacks a running task. The replacement of a
/// failed task is `new` for a moment, which explains nothing.
pub fn most_relevant_failure(tasks: &[SwarmTask]) -> Option<&SwarmTask> {
    let has_failed =
        |task: &&SwarmTask| task.has_exited() || task.was_rejected() || task.is_unplaced();
    tasks.iter().filter(has_failed).max_by_key(|task| task.status.state != "new")
}

impl SwarmTask {
    pub fn is_running(&self) -> bool {
        self.status.state == "running" && self.desired_state == "running"
    }

    pub fn is_stopping(&self) -> bool {
        !self.has_ended() && matches!(self.desired_state.as_str(), "shutdown" | "remove")
    }

    /// Whether the task's node is down, in which case the task is never seen to end.
    pub fn is_on_down_node(&self, members: &[Member]) -> bool {
        !members.iter().any(|member| member.is_ready && member.id == self.node)
    }

    /// Whether Swarm is about to delete the task's record, or will be once the task has ended.
    pub fn awaits_deletion(&self, members: &[Member]) -> bool {
        if self.has_ended() || self.node.is_empty() {
            self.desired_state == "remove"
        } else {
            !self.is_on_down_node(members)
        }
    }

    /// The version of the release that the task runs.
    pub fn version(&self) -> Option<u32> {
        self.spec["ContainerSpec"]["Labels"][VERSION_LABEL].as_str()?.parse().ok()
    }

    /// Whether the task is still waiting for an address or a node.
    pub fn is_unplaced(&self) -> bool {
        !self.is_stopping()
            && (self.status.state == "new"
                || (self.status.state == "pending" && !self.status.err.is_empty()))
    }

    pub fn was_rejected(&self) -> bool {
        self.status.state == "rejected"
    }

    /// Whether the task has ended by itself, as opposed to having been stopped.
    pub fn has_exited(&self) -> bool {
        matches!(self.status.state.as_str(), "failed" | "complete")
    }

    pub fn has_ended(&self) -> bool {
        self.has_exited()
            || matches!(self.status.state.as_str(), "rejected" | "shutdown" | "orphaned")
    }

    /// Why the task is not running, as in "exited with code 3".
    pub fn failure_reason(&self) -> String {
        match self.status.container_status.get("ExitCode").and_then(Value::as_i64) {
            _ if self.status.err.contains("unhealthy container") => {
                "was stopped by Swarm, as the image's HEALTHCHECK fails".into()
            }
            Some(code) if self.has_exited() && (code != 0 || self.status.err.is_empty()) => {
                format!("exited with code {code}")
            }
            _ if self.status.state == "new" => {
                "has no address: the overlay network may be full".into()
            }
            _ => format!("cannot run: {}", self.status.err),
        }
    }

    /// The id of the task's container.
    pub fn container(&self) -> &str {
        self.status.container_status.get("ContainerID").and_then(Value::as_str).unwrap_or_default()
    }

    /// The address that the task listens on in `network`.
    pub fn address(&self, network: &str) -> Option<Address> {
        let port = self.spec["ContainerSpec"]["Labels"][PORT_LABEL].as_str()?.parse().ok()?;
        let attached = self
            .networks_attachments
            .iter()
            .find(|attachment| attachment["Network"]["Spec"]["Name"] == network)?;
        Some(Address::Tcp(attached["Addresses"][0].as_str()?.split('/').next()?.into(), port))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_replacement_does_not_hide_how_a_task_ended() {
        let task = |status| -> SwarmTask {
            let task = json!({
                "ID": "",
                "CreatedAt": "",
                "DesiredState": "ready",
                "Spec": {},
                "Status": status,
            });
            serde_json::from_value(task).unwrap()
        };
        let failed = || task(json!({"State": "failed", "ContainerStatus": {"ExitCode": 3}}));
        let new = || task(json!({"State": "new"}));
        let stuck = task(json!({"State": "pending", "Err": "no suitable node"}));
        let failure_reason =
            |tasks: &[SwarmTask]| most_relevant_failure(tasks).unwrap().failure_reason();
        assert_eq!(failure_reason(&[failed(), new()]), "exited with code 3");
        assert_eq!(failure_reason(&[failed(), stuck]), "cannot run: no suitable node");
        assert!(failure_reason(&[new()]).starts_with("has no address"));
    }

    #[test]
    fn a_service_is_not_removed_while_a_tasks_record_is_about_to_be_deleted() {
        let members = [Member {
            id: "up".into(),
            name: String::new(),
            address: String::new(),
            is_ready: true,
            is_active: true,
        }];
        for (node, desired, state, awaits) in [
            ("up", "running", "running", true),
            ("up", "remove", "running", true),
            ("up", "remove", "shutdown", true),
            ("", "remove", "pending", true),
            ("up", "shutdown", "failed", false),
            ("down", "remove", "running", false),
        ] {
            let task = json!({"NodeID": node, "DesiredState": desired, "Status": {"State": state}});
            let task: SwarmTask = serde_json::from_value(task).unwrap();
            assert_eq!(task.awaits_deletion(&members), awaits, "{node} {desired} {state}");
        }
    }
}
