//! The API's request bodies. A field that is left out keeps its value, or gets its default.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{ForgeKind, Https, Period, Role, SshLogin, Tls, Variables, WebhookFormat};

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct NewServer {
    pub name: String,
    pub ssh: Option<SshLogin>,
    pub identity: Option<String>,
    pub host_key: Option<String>,
    pub accept_host_key: bool,
    pub swarm: bool,
    pub image_registry: Option<String>,
    pub http_port: Option<u16>,
    pub https_port: Option<u16>,
    pub first_port: Option<u16>,
    pub caddy_image: Option<String>,
    pub caddy_admin: Option<String>,
    pub route_dir: Option<String>,
    pub https: Https,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ServerChanges {
    pub ssh: Option<SshLogin>,
    pub identity: Option<String>,
    pub host_key: Option<String>,
    pub accept_host_key: bool,
    /// Logs in to the machines that have joined a Swarm, and pins the host keys that they present.
    pub accept_nodes: bool,
    /// An empty string removes a setting.
    pub https: Https,
}

/// The settings for adding or changing an app. An empty string removes an optional setting.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct AppSettings {
    /// The app's name, which can be given only when the app is added.
    pub name: Option<String>,
    /// The app's servers, which can be given only when the app is added.
    pub servers: Vec<String>,
    pub repo: Option<String>,
    pub branch: Option<String>,
    pub dir: Option<String>,
    pub pipeline_file: Option<String>,
    pub domains: Option<Vec<String>>,
    pub tls: Option<Tls>,
    pub network: Option<String>,
    pub strategy: Option<String>,
    /// An image registry and its user, as `USER@HOST`. This needs `registry_password`, and an empty
    /// password removes the credentials.
    pub registry: Option<String>,
    pub registry_password: Option<String>,
    /// How often to poll the repository. Zero turns polling off.
    pub poll: Option<Period>,
    pub forge: Option<ForgeKind>,
    pub forge_repo: Option<String>,
    pub forge_api: Option<String>,
    pub forge_token: Option<String>,
    pub github_app_id: Option<u64>,
    pub github_app_key: Option<String>,
    pub github_deployments: Option<bool>,
    pub deploy_key: Option<String>,
    pub repo_host_key: Option<String>,
    pub accept_host_key: bool,
    pub webhook_secret: Option<String>,
    pub register_webhook: bool,
    pub public_badge: Option<bool>,
}

/// Values to set; `null` removes a variable.
pub type VariableChanges = BTreeMap<String, Option<String>>;

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SecretValue {
    pub value: String,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Deploy {
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    pub image: Option<String>,
    pub strategy: Option<String>,
    pub env: Variables,
    pub notes: Option<String>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rollback {
    pub to: Option<u32>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Exec {
    pub command: Vec<String>,
    pub server: Option<String>,
    /// Standard input, in Base64.
    pub input: String,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct NewTenant {
    pub name: String,
    pub allow_private: bool,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TenantChanges {
    pub allow_private: Option<bool>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct NewToken {
    pub name: String,
    pub tenant: Option<String>,
    pub role: Option<Role>,
    pub expires: Option<Period>,
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct NewWebhook {
    pub name: String,
    pub url: String,
    pub format: Option<WebhookFormat>,
    pub events: Vec<String>,
    pub secret: Option<String>,
}

/// Applies an optional field of a request to a setting. An absent value keeps the setting, an empty
/// string removes it, and any other value must pass `validate`.
pub(super) fn set_optional(
    setting: &mut Option<String>,
    value: &Option<String>,
    validate: fn(&str) -> Result<(), String>,
) -> Result<(), String> {
    match value.as_deref() {
        None => {}
        Some("") => *setting = None,
        Some(text) => {
            validate(text)?;
            *setting = Some(text.into());
        }
    }
    Ok(())
}
