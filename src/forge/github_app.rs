//! Authenticating as a GitHub App. The App's private key is exchanged for an installation token,
//! which lasts an hour and has one permission on one repository.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::prelude::*;
use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::sign::Signer;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use tokio::sync::Mutex;

use super::api::Api;
use super::github::GitHub;
use super::{Forge, ForgeError};
use crate::host::egress::EgressPolicy;
use crate::model::{ForgeLink, Timestamp};

/// A cached token that expires sooner than this is not used, as it might expire during a clone.
const MIN_TOKEN_LIFETIME: Duration = Duration::from_secs(15 * 60);

/// Cached tokens and their expiry times, keyed by a digest of everything that they were issued for.
static TOKENS: Mutex<BTreeMap<Vec<u8>, (String, Timestamp)>> = Mutex::const_new(BTreeMap::new());

/// What an installation token is allowed to do.
#[derive(Clone, Copy, Debug)]
pub enum Permission {
    Contents,
    Statuses,
    Deployments,
    Webhooks,
}

impl Permission {
    /// The permission as JSON for the API, and its label on the App's settings page.
    fn names(self) -> (Value, &'static str) {
        match self {
            Self::Contents => (json!({"contents": "read"}), "Contents: read"),
            Self::Statuses => (json!({"statuses": "write"}), "Commit statuses: write"),
            Self::Deployments => (json!({"deployments": "write"}), "Deployments: write"),
            Self::Webhooks => (json!({"repository_hooks": "write"}), "Webhooks: write"),
        }
    }
}

/// A GitHub App, as it is installed on the repository of `link`.
pub struct GitHubApp<'a> {
    pub link: &'a ForgeLink,
    pub egress: EgressPolicy,
    pub id: u64,
    /// The App's private key, in PEM form.
    pub key: &'a str,
}

impl GitHubApp<'_> {
    /// Gets an installation token for `repo`, from the cache if possible. `repo` is `OWNER/NAME`,
    /// and must have the same owner as the link's repository.
    pub async fn token(&self, repo: &str, permission: Permission) -> Result<String, ForgeError> {
        let cache_key =
            Sha256::digest(format!("{:?} {repo} {permission:?} {}", self.link, self.key)).to_vec();
        {
            let mut tokens = TOKENS.lock().await;
            tokens.retain(|_, (_, expiry)| *expiry > Timestamp::now() + MIN_TOKEN_LIFETIME);
            if let Some((token, _)) = tokens.get(&cache_key) {
                return Ok(token.clone());
            }
        }
        let (permissions, label) = permission.names();
        let granted = self.request_token(repo, permissions).await.map_err(|error| match error {
            ForgeError::Permanent(reason) => ForgeError::Denied(format!(
                "{reason}. The GitHub App must be installed on {repo}, with the permission \
                 {label}"
            )),
            other => other,
        })?;
        let token = extract_token(&granted)?;
        if let Ok(expiry) = serde_json::from_value(granted["expires_at"].clone()) {
            TOKENS.lock().await.insert(cache_key, (token.into(), expiry));
        }
        Ok(token.into())
    }

    async fn request_token(&self, repo: &str, permissions: Value) -> Result<Value, ForgeError> {
        let api = self.api(&sign_jwt(self.id, self.key)?)?;
        let installation = api.get(&format!("/repos/{}/installation", api.repo)).await?;
        let installation = installation["id"].as_u64().ok_or_else(missing_token)?;
        let path = format!("/app/installations/{installation}/access_tokens");
        let name = repo.rsplit('/').next();
        match api.post(&path, &json!({"repositories": [name], "permissions": permissions})).await {
            // This endpoint does not know a renamed repository by its old name, so use its id.
            Err(ForgeError::Permanent(reason)) if !reason.contains("permissions requested") => {
                let reader = api.post(&path, &json!({"permissions": {"metadata": "read"}})).await?;
                let found =
                    self.api(extract_token(&reader)?)?.get(&format!("/repos/{repo}")).await?;
                let by_id = json!({"repository_ids": [found["id"]], "permissions": permissions});
                api.post(&path, &by_id).await
            }
            granted => granted,
        }
    }

    fn api(&self, token: &str) -> Result<Api, ForgeError> {
        Api::new(self.link, self.egress, GitHub.authorization(token))
    }
}

fn missing_token() -> ForgeError {
    ForgeError::Transient("GitHub's response has no installation token".into())
}

fn extract_token(granted: &Value) -> Result<&str, ForgeError> {
    granted["token"].as_str().ok_or_else(missing_token)
}

/// Checks that `key` can be used as a GitHub App's private key.
pub fn check_app_key(key: &str) -> Result<(), String> {
    sign_jwt(0, key).map_err(|error| error.to_string())?;
    Ok(())
}

/// Signs an RS256 JSON web token, dated a minute back in case GitHub's clock is behind.
fn sign_jwt(app_id: u64, key: &str) -> Result<String, ForgeError> {
    let now = Timestamp::now().0 / 1000;
    let claims = json!({"iss": app_id.to_string(), "iat": now - 60, "exp": now + 8 * 60});
    let parts = [json!({"alg": "RS256", "typ": "JWT"}), claims];
    let unsigned = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let sign = || {
        // An empty passphrase keeps OpenSSL from asking for one on the terminal.
        let key = PKey::private_key_from_pem_passphrase(key.as_bytes(), b"")?;
        key.rsa()?;
        Signer::new(MessageDigest::sha256(), &key)?.sign_oneshot_to_vec(unsigned.as_bytes())
    };
    let signature = sign().map_err(|_| {
        ForgeError::Denied("the GitHub App's key is not an RSA private key in PEM form".into())
    })?;
    Ok(format!("{unsigned}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)))
}
