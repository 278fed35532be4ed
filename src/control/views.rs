//! The API's response bodies that combine several entities.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use crate::engine::progress::{LogView, RunView};
use crate::model::{App, Id, Node, Release, Run, Server, Tenant, Token, Webhook};

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ServerView {
    #[serde(flatten)]
    pub server: Server,
    pub running: Option<Id<Run>>,
    pub queued: u64,
    /// Warnings from the request that added, changed or removed the server.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct NodeView {
    #[serde(flatten)]
    pub node: Node,
    /// Whether the node is the leader, which runs the workers for the whole installation.
    pub leads: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct AppView {
    #[serde(flatten)]
    pub app: App,
    pub url: Option<String>,
    pub webhook_url: String,
    pub servers: Vec<PlacementView>,
    pub live_release: Option<Release>,
    pub last_run: Option<Run>,
    /// Why the forge is rejecting commit statuses, if it is.
    pub forge_error: Option<String>,
    /// Why pushes to the app's branch are not being deployed, if they are not.
    pub branch_error: Option<String>,
    #[serde(default)]
    pub unapplied: Unapplied,
}

/// The names of the variables and secrets whose changes the live instances do not have yet.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct Unapplied {
    pub variables: Vec<String>,
    pub secrets: Vec<String>,
}

impl Unapplied {
    /// Formats the names, as in `THEME, API_KEY (secret)`. Returns `None` if there are none.
    pub fn listed(&self) -> Option<String> {
        let variables = self.variables.iter().filter(|name| !self.secrets.contains(name)).cloned();
        let secrets = self.secrets.iter().map(|name| format!("{name} (secret)"));
        let names: Vec<_> = variables.chain(secrets).collect();
        (!names.is_empty()).then(|| names.join(", "))
    }
}

impl AppView {
    /// Whether the app serves HTTP. An app that has not been deployed yet is assumed to.
    pub fn has_web_process(&self) -> bool {
        self.live_release.as_ref().is_none_or(|release| release.service.web)
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct PlacementView {
    pub name: String,
    /// Each replica has one blue port and one green port.
    pub blue_ports: Vec<u16>,
    pub green_ports: Vec<u16>,
}

/// An app that has just been added or changed.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct SavedApp {
    #[serde(flatten)]
    pub view: AppView,
    /// The secret, if Cutover has just generated it. It is never sent again.
    pub webhook_secret: Option<String>,
    pub webhook_registered: bool,
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Status {
    pub version: String,
    /// The value of the label `cutover.installation` on everything that Cutover creates in Docker.
    pub installation: String,
    pub servers: Vec<ServerView>,
    pub apps: Vec<AppView>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Diagnosis {
    pub ok: bool,
    pub findings: Vec<Finding>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Finding {
    pub subject: String,
    pub ok: bool,
    pub detail: String,
}

impl Diagnosis {
    pub fn new(findings: Vec<Finding>) -> Self {
        Self { ok: findings.iter().all(|finding| finding.ok), findings }
    }
}

impl Finding {
    pub fn new(subject: &str, result: anyhow::Result<String>) -> Self {
        Self {
            subject: subject.into(),
            ok: result.is_ok(),
            detail: result.unwrap_or_else(|error| format!("{error:#}")),
        }
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct TenantView {
    #[serde(flatten)]
    pub tenant: Tenant,
    pub servers: Vec<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct IssuedToken {
    #[serde(flatten)]
    pub details: Token,
    /// The token's value. It is never sent again.
    pub token: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct SavedWebhook {
    #[serde(flatten)]
    pub webhook: Webhook,
    /// The secret, if Cutover has just generated it. It is never sent again.
    pub secret: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Removal {
    pub name: String,
    pub warnings: Vec<String>,
}

/// One line of a streamed response.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Frame {
    /// A line of an instance's log.
    Line {
        instance: String,
        text: String,
    },
    /// A chunk of a command's standard output, in Base64. `err` carries standard error in the same
    /// way, and `exit` comes last, with the exit code.
    Out(String),
    Err(String),
    Exit(i64),
    Error(String),
}
