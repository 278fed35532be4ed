//! What the workers find out about apps and servers.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{App, Entity, Id, Identified, Seat, Server, Tenant, Timestamp};

string_enum! {
    HealthState {
        Healthy = "healthy",
        /// Some instances fail their check.
        Degraded = "degraded",
        /// No web instance passes; or with no web process, no worker.
        Unhealthy = "unhealthy",
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct AppHealth {
    pub state: HealthState,
    pub failing: Vec<(Id<Server>, Seat)>,
    /// The `since` of the live release that this is about.
    #[serde(rename = "of")]
    pub live_since: Timestamp,
}

/// One check of one instance.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct HealthResult {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub app_id: Id<App>,
    /// As `SERVER/SEAT`.
    pub instance: String,
    pub ok: bool,
    pub detail: String,
}

impl Identified for HealthResult {
    const PREFIX: &'static str = "health";
}

/// What an app used and served, over all its instances, in the `seconds` up to when this was made.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Reading")]
pub struct MetricSample {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub app_id: Id<App>,
    pub millis: u64,
    /// In thousandths of a core.
    pub cpu: u64,
    pub memory_bytes: u64,
    pub requests: u64,
    pub errors: u64,
    pub p95_ms: u64,
}

impl Identified for MetricSample {
    const PREFIX: &'static str = "reading";
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "DiskReading")]
pub struct DiskSample {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub server_id: Id<Server>,
    pub free_megabytes: u64,
}

impl Identified for DiskSample {
    const PREFIX: &'static str = "disk";
}

/// The certificate that a server was last seen to present for a domain.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Certificate {
    pub domain: String,
    pub server: String,
    pub expires_at: Option<Timestamp>,
    /// Why there is none, or why it has not been renewed.
    pub problem: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct WorkerStatus {
    pub name: String,
    pub interval_ms: u64,
    pub running: bool,
    pub runs: u64,
    /// When its last run ended, and with what error.
    pub last_run_at: Option<Timestamp>,
    pub last_error: Option<String>,
}
