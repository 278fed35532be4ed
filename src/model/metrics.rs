//! The health results and metrics that the background workers collect.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{App, Entity, Id, Identified, Seat, Server, Tenant, Timestamp};

string_enum! {
    HealthState {
        Healthy = "healthy",
        /// Some instances fail their health check.
        Degraded = "degraded",
        /// No web instance passes its health check. For an app with no web process, no worker
        /// passes.
        Unhealthy = "unhealthy",
    }
}

/// The result of the health checks of all of an app's instances.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct AppHealth {
    pub state: HealthState,
    /// The instances that failed, each with the id of its server.
    pub failing: Vec<(Id<Server>, Seat)>,
    /// The `since` of the live release that was checked.
    #[serde(rename = "of")]
    pub live_since: Timestamp,
}

/// The result of one health check of one instance.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct HealthResult {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub app_id: Id<App>,
    /// The instance, as `SERVER/INSTANCE`.
    pub instance: String,
    pub ok: bool,
    pub detail: String,
}

impl Identified for HealthResult {
    const PREFIX: &'static str = "health";
}

/// An app's resource use and traffic, over all of its instances, in the `millis` milliseconds
/// before `created_at`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Reading")]
pub struct MetricSample {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub app_id: Id<App>,
    /// The length of the sampled period, in milliseconds.
    pub millis: u64,
    /// CPU use, in thousandths of a core.
    pub cpu: u64,
    pub memory_bytes: u64,
    pub requests: u64,
    pub errors: u64,
    pub p95_ms: u64,
}

impl Identified for MetricSample {
    const PREFIX: &'static str = "reading";
}

/// The free disk space on a server at one moment.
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

/// The certificate that a server presented for a domain when it was last checked.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Certificate {
    pub domain: String,
    pub server: String,
    pub expires_at: Option<Timestamp>,
    /// Why there is no certificate, or why it has not been renewed.
    pub problem: Option<String>,
}

/// The status of one of Cutover's background workers.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct WorkerStatus {
    pub name: String,
    pub interval_ms: u64,
    pub running: bool,
    pub runs: u64,
    /// When the worker's last run ended.
    pub last_run_at: Option<Timestamp>,
    /// The error of the worker's last run, if it failed.
    pub last_error: Option<String>,
}
