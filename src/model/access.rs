//! Tenants, the servers that they may use, their tokens and their secrets.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{App, Entity, Id, Identified, Server, Timestamp};

/// A team with its own apps and tokens, which other tenants cannot see.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Tenant {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub name: String,
    /// Whether the tenant's URLs may point to local files and to private network addresses.
    pub allow_private: bool,
}

impl Identified for Tenant {
    const PREFIX: &'static str = "tenant";
}

impl Tenant {
    /// The name of the operator's tenant. The operator runs Cutover and owns the servers.
    pub const OPERATOR: &str = "default";

    pub fn new(name: &str, allow_private: bool) -> Self {
        Self { entity: Entity::new(), name: name.into(), allow_private }
    }

    /// Returns a new operator's tenant, whose URLs may point to private addresses.
    pub fn operator() -> Self {
        Self { entity: Entity::new(), name: Self::OPERATOR.into(), allow_private: true }
    }

    pub fn is_operator(&self) -> bool {
        self.name == Self::OPERATOR
    }
}

/// The operator's permission for a tenant to put apps on a server.
#[derive(Clone, Debug, PartialEq)]
pub struct Grant {
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub server_id: Id<Server>,
}

impl Identified for Grant {
    const PREFIX: &'static str = "grant";
}

/// An API bearer token. Only its SHA-256 hash is stored.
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

/// A browser's login to the dashboard, made with a token.
pub struct Session {
    pub entity: Entity<Self>,
    pub token_id: Id<Token>,
}

impl Identified for Session {
    const PREFIX: &'static str = "session";
}

string_enum! {
    /// What a token may do. Each role includes the permissions of the roles before it.
    #[derive(PartialOrd)]
    Role {
        Viewer = "viewer",
        Deployer = "deployer",
        Admin = "admin",
    }
}

/// A record of a change that was requested and made.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct AuditEntry {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    /// The name of the token that made the request.
    pub actor: String,
    pub action: String,
    /// The names of the fields that the request set. Their values are never recorded.
    pub fields: Vec<String>,
}

impl Identified for AuditEntry {
    const PREFIX: &'static str = "audit";
}

/// A named value that is stored encrypted. The API never returns the value.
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
    /// What a secret is used for, which decides who receives it.
    SecretKind {
        /// Given to the app's instances, and to the stages of a deployment that ask for it by name.
        Production = "production",
        /// Given to the stages of a check that ask for it by name.
        Check = "check",
        /// Given to nobody. This is the old value of a changed or removed secret, kept so that logs
        /// mask it while instances may still have it.
        Retired = "retired",
        /// Given to instances that are restarted. This is a copy of all production secrets as one
        /// rollout had them.
        Deployed = "deployed",
        /// Used by Cutover itself, such as a forge token or a deploy key.
        Credential = "credential",
    }
}

/// The names of an app's secrets of kind [`SecretKind::Credential`].
pub mod credential {
    pub const WEBHOOK_SECRET: &str = "webhook_secret";
    pub const FORGE_TOKEN: &str = "forge_token";
    pub const GITHUB_APP_KEY: &str = "github_app_key";
    /// The prefix of a registry password's name. `HOST/USER` follows it.
    pub const REGISTRY: &str = "registry/";
    pub const DEPLOY_KEY: &str = "deploy_key";
}
