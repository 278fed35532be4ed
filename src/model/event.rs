//! Events, and the webhooks that they are sent to.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Entity, Id, Identified, Patterns, Run, Tenant, Timestamp};

/// An event: something that happened to an app or a server.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Happening")]
pub struct Event {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    /// Rises in the order in which events were committed.
    pub sequence: u64,
    /// Such as `deploy.succeeded`.
    pub kind: String,
    /// The app's name, or the server's.
    pub subject: String,
    pub run_id: Option<Id<Run>>,
    pub message: String,
}

impl Identified for Event {
    const PREFIX: &'static str = "event";
}

impl Event {
    pub fn kinds() -> Vec<String> {
        let of_runs = ["deploy", "check", "restart", "stop"].into_iter().flat_map(|run| {
            ["started", "succeeded", "failed", "cancelled"].map(|what| format!("{run}.{what}"))
        });
        let others = "deploy.rolled_back health.healthy health.degraded health.unhealthy drift.repaired drift.unrepaired \
                      certificate.obtained certificate.renewed certificate.failed \
                      branch.missing branch.unreachable branch.found status.refused";
        of_runs.chain(others.split(' ').map(String::from)).collect()
    }

    pub fn new(tenant_id: Id<Tenant>, subject: &str, kind: &str, message: String) -> Self {
        Self {
            entity: Entity::new(),
            tenant_id,
            sequence: 0,
            kind: kind.into(),
            subject: subject.into(),
            run_id: None,
            message,
        }
    }
}

string_enum! {
    /// Trouble that an app's status shows until it is over. It begins with an event of this kind.
    Alert {
        BranchMissing = "branch.missing",
        BranchUnreachable = "branch.unreachable",
        StatusRefused = "status.refused",
    }
}

impl Alert {
    /// Those that keep pushes from being deployed.
    pub const BRANCH_ALERTS: [Self; 2] = [Self::BranchMissing, Self::BranchUnreachable];
    pub const ALL: [Self; 3] = [Self::BranchMissing, Self::BranchUnreachable, Self::StatusRefused];
}

/// An outbound webhook. It is sent its tenant's events in order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Webhook {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub name: String,
    /// The URL's host. The rest of a chat service's URL is its password.
    pub host: String,
    pub format: WebhookFormat,
    /// The kinds of event that it wants; all, if there are none.
    pub events: Patterns,
    /// The URL and the signing secret, encrypted.
    #[serde(skip)]
    pub ciphertext: String,
    /// The sequence number of the last event that was dealt with.
    pub position: u64,
    /// Failed tries of the next event.
    pub attempts: u32,
    pub retry_at: Option<Timestamp>,
    pub last_error: Option<String>,
}

impl Identified for Webhook {
    const PREFIX: &'static str = "webhook";
}

string_enum! {
    WebhookFormat {
        /// The event as the API has it.
        Json = "json",
        /// A message that both Slack and Discord take.
        Chat = "chat",
    }
}
