//! Owners, what they may use, their tokens and their secrets.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{App, Entity, Id, Identified, Server, Timestamp};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Tenant {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub name: String,
    /// Its URLs may lead to local files, and to addresses that are not public.
    pub allow_private: bool,
}

impl Identified for Tenant {
    const PREFIX: &'static str = "tenant";
}

impl Tenant {
    /// The tenant of whoever runs Cutover. It owns the servers.
    pub const OPERATOR: &str = "default";

    pub fn new(name: &str, allow_private: bool) -> Self {
        Self { entity: Entity::new(), name: name.into(), allow_private }
    }

    pub fn is_operator(&self) -> bool {
        self.name == Self::OPERATOR
    }
}

/// The operator's leave for a tenant to put apps on a server.
#[derive(Clone, Debug, PartialEq)]
pub struct Grant {
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub server_id: Id<Server>,
}

impl Identified for Grant {
    const PREFIX: &'static str = "grant";
}

/// A bearer token. Only its SHA-256 is kept.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Token {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub name: String,
    pub role: Role,
    pub expires_at: Option<Timestamp>,
    #[serde(skip)]
    pub hash: String,
}

impl Identified for Token {
    const PREFIX: &'static str = "token";
}

/// A browser's login with a token.
pub struct Session {
    pub entity: Entity<Self>,
    pub token_id: Id<Token>,
}

impl Identified for Session {
    const PREFIX: &'static str = "session";
}

string_enum! {
    /// Each may do all that those before it may.
    #[derive(PartialOrd)]
    Role {
        Viewer = "viewer",
        Deployer = "deployer",
        Admin = "admin",
    }
}

/// A change that someone asked for and got.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct AuditEntry {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    /// The token's name.
    pub actor: String,
    pub action: String,
    /// The names of what was given, and never the values.
    pub fields: Vec<String>,
}

impl Identified for AuditEntry {
    const PREFIX: &'static str = "audit";
}

/// A named value that is stored encrypted and never sent back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Secret {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub app_id: Id<App>,
    pub kind: SecretKind,
    pub name: String,
    #[serde(skip)]
    pub ciphertext: String,
}

impl Identified for Secret {
    const PREFIX: &'static str = "secret";
}

string_enum! {
    /// Who gets to read a secret.
    SecretKind {
        /// The app's instances, and the stages of a deployment that name it.
        Production = "production",
        /// The stages of a check that name it.
        Check = "check",
        /// Nobody: it was changed or removed, and is masked while instances may still have it.
        Retired = "retired",
        /// Instances that are started again: all production secrets, as one rollout had them.
        Deployed = "deployed",
        /// Cutover itself.
        Credential = "credential",
    }
}

/// The names of an app's secrets of kind [`SecretKind::Credential`].
pub mod credential {
    pub const WEBHOOK_SECRET: &str = "webhook_secret";
    pub const FORGE_TOKEN: &str = "forge_token";
    pub const GITHUB_APP_KEY: &str = "github_app_key";
    /// Followed by `HOST/USER`.
    pub const REGISTRY: &str = "registry/";
    pub const DEPLOY_KEY: &str = "deploy_key";
}
