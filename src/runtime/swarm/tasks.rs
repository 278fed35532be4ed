//! A service's tasks. They are read by hand, as bollard's type lacks their addresses.

use std::collections::HashMap;

use anyhow::Result;
use serde::Deserialize;
use serde_json::{Value, json};

use super::members::Member;
use crate::host::Address;
use crate::host::docker::Docker;

pub const PORT_LABEL: &str = "cutover.port";

#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
pub struct Task {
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

/// Oldest first. None if there is no such service.
pub async fn of(manager: &Docker, service: &str) -> Result<Vec<Task>> {
    let query =
        serde_urlencoded::to_string([("filters", json!({"service": [service]}).to_string())])?;
    let mut tasks: Vec<Task> = manager.read(&format!("/tasks?{query}")).await?.unwrap_or_default();
    tasks.sort_by(|a, b| (&a.created_at, &a.id).cmp(&(&b.created_at, &b.id)));
    Ok(tasks)
}

/// The one that best says why a service lacks a task. That which replaces a failed one is `new` for a moment, and says nothing.
pub fn troubled(tasks: &[Task]) -> Option<&Task> {
    let is_troubled = |task: &&Task| task.has_exited() || task.was_rejected() || task.is_unplaced();
    tasks.iter().filter(is_troubled).max_by_key(|task| task.status.state != "new")
}

impl Task {
    pub fn is_serving(&self) -> bool {
        self.status.state == "running" && self.desired_state == "running"
    }

    pub fn is_leaving(&self) -> bool {
        !self.has_ended() && matches!(self.desired_state.as_str(), "shutdown" | "remove")
    }

    /// A task on a machine that is down is never seen to end.
    pub fn is_stranded(&self, members: &[Member]) -> bool {
        !members.iter().any(|member| member.is_ready && member.id == self.node)
    }

    /// Whether Swarm is about to delete the task's record, or will be once the task has ended.
    pub fn awaits_deletion(&self, members: &[Member]) -> bool {
        if self.has_ended() || self.node.is_empty() {
            self.desired_state == "remove"
        } else {
            !self.is_stranded(members)
        }
    }

    /// The number of the release that it runs.
    pub fn version(&self) -> Option<u32> {
        self.spec["ContainerSpec"]["Labels"]["cutover.release"].as_str()?.parse().ok()
    }

    pub fn is_unplaced(&self) -> bool {
        !self.is_leaving()
            && (self.status.state == "new"
                || (self.status.state == "pending" && !self.status.err.is_empty()))
    }

    pub fn was_rejected(&self) -> bool {
        self.status.state == "rejected"
    }

    /// By itself, and not because it was told to.
    pub fn has_exited(&self) -> bool {
        matches!(self.status.state.as_str(), "failed" | "complete")
    }

    pub fn has_ended(&self) -> bool {
        self.has_exited()
            || matches!(self.status.state.as_str(), "rejected" | "shutdown" | "orphaned")
    }

    /// Why it is not running, as in "exited with code 3".
    pub fn plight(&self) -> String {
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

    pub fn container(&self) -> &str {
        self.status.container_status.get("ContainerID").and_then(Value::as_str).unwrap_or_default()
    }

    /// Where it listens on `network`.
    pub fn address(&self, network: &str) -> Option<Address> {
        let port = self.spec["ContainerSpec"]["Labels"][PORT_LABEL].as_str()?.parse().ok()?;
        let attached = self
            .networks_attachments
            .iter()
            .find(|one| one["Network"]["Spec"]["Name"] == network)?;
        Some(Address::Tcp(attached["Addresses"][0].as_str()?.split('/').next()?.into(), port))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_replacement_does_not_hide_how_a_task_ended() {
        let task = |status| -> Task {
            serde_json::from_value(json!({"ID": "", "CreatedAt": "", "DesiredState": "ready", "Spec": {}, "Status": status})).unwrap()
        };
        let failed = || task(json!({"State": "failed", "ContainerStatus": {"ExitCode": 3}}));
        let new = || task(json!({"State": "new"}));
        let stuck = task(json!({"State": "pending", "Err": "no suitable node"}));
        let plight = |tasks: &[Task]| troubled(tasks).unwrap().plight();
        assert_eq!(plight(&[failed(), new()]), "exited with code 3");
        assert_eq!(plight(&[failed(), stuck]), "cannot run: no suitable node");
        assert!(plight(&[new()]).starts_with("has no address"));
    }

    #[test]
    fn a_service_is_not_removed_while_a_tasks_record_is_about_to_be_deleted() {
        let (name, address) = (String::new(), String::new());
        let members = [Member { id: "up".into(), name, address, is_ready: true, is_active: true }];
        for (node, desired, state, awaits) in [
            ("up", "running", "running", true),
            ("up", "remove", "running", true),
            ("up", "remove", "shutdown", true),
            ("", "remove", "pending", true),
            ("up", "shutdown", "failed", false),
            ("down", "remove", "running", false),
        ] {
            let task = json!({"NodeID": node, "DesiredState": desired, "Status": {"State": state}});
            let task: Task = serde_json::from_value(task).unwrap();
            assert_eq!(task.awaits_deletion(&members), awaits, "{node} {desired} {state}");
        }
    }
}
