//! Owners, their tokens and their secrets.

use serde::{Deserialize, Serialize};

use super::{App, Entity, Id, Identified};

#[derive(Clone, Debug, PartialEq)]
pub struct Tenant {
    pub entity: Entity<Self>,
    pub name: String,
}

impl Identified for Tenant {
    const PREFIX: &'static str = "tenant";
}

/// A bearer token. Only its SHA-256 is kept.
#[derive(Clone, Debug, PartialEq)]
pub struct Token {
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub name: String,
    pub hash: String,
}

impl Identified for Token {
    const PREFIX: &'static str = "token";
}

/// A named value that is stored encrypted and never sent back.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Secret {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub app_id: Id<App>,
    pub kind: SecretKind,
    pub name: String,
    #[serde(skip)]
    pub sealed: String,
}

impl Identified for Secret {
    const PREFIX: &'static str = "secret";
}

words! {
    /// Who gets to read a secret.
    SecretKind {
        /// The app's instances, and the stages of a deployment that name it.
        Production = "production",
        /// The stages of a check that name it.
        Check = "check",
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
