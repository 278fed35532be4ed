//! Events, alerts, and the outbound webhooks that events are sent to.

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
    /// A number that increases in the order in which events were committed.
    pub sequence: u64,
    /// The kind of event, such as `deploy.succeeded`.
    pub kind: String,
    /// The name of the app or the server that the event is about.
    pub subject: String,
    pub run_id: Option<Id<Run>>,
    pub message: String,
}

impl Identified for Event {
    const PREFIX: &'static str = "event";
}

impl Event {
    /// Returns every kind of event that Cutover records.
    pub fn kinds() -> Vec<String> {
        let run_kinds = ["deploy", "check", "restart", "stop"].into_iter().flat_map(|run| {
            ["started", "succeeded", "failed", "cancelled"].map(|what| format!("{run}.{what}"))
        });
        let others = [
            "deploy.rolled_back",
            "health.healthy",
            "health.degraded",
            "health.unhealthy",
            "drift.repaired",
            "drift.unrepaired",
            "certificate.obtained",
            "certificate.renewed",
            "certificate.failed",
            "branch.missing",
            "branch.unreachable",
            "branch.found",
            "status.refused",
        ];
        run_kinds.chain(others.map(String::from)).collect()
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
    /// A problem that an app's status shows until it is resolved. Raising an alert records an event
    /// of the same name.
    Alert {
        BranchMissing = "branch.missing",
        BranchUnreachable = "branch.unreachable",
        StatusRefused = "status.refused",
    }
}

impl Alert {
    /// The alerts that mean that pushes are not being deployed.
    pub const BRANCH_ALERTS: [Self; 2] = [Self::BranchMissing, Self::BranchUnreachable];
    pub const ALL: [Self; 3] = [Self::BranchMissing, Self::BranchUnreachable, Self::StatusRefused];
}

/// An outbound webhook. It receives its tenant's events in order.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Webhook {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub name: String,
    /// The host of the webhook's URL. The rest is not shown, because a chat service's URL contains
    /// its password.
    pub host: String,
    pub format: WebhookFormat,
    /// The kinds of event to send. An empty list means all kinds.
    pub events: Patterns,
    /// The URL and the signing secret, encrypted.
    #[serde(skip)]
    pub ciphertext: String,
    /// The sequence number of the last event that was processed.
    pub position: u64,
    /// The number of failed attempts to send the next event.
    pub attempts: u32,
    pub retry_at: Option<Timestamp>,
    pub last_error: Option<String>,
}

impl Identified for Webhook {
    const PREFIX: &'static str = "webhook";
}

string_enum! {
    /// The format of an outbound webhook's body.
    WebhookFormat {
        /// The event's JSON, as the API returns it.
        Json = "json",
        /// A message that both Slack and Discord accept.
        Chat = "chat",
    }
}
