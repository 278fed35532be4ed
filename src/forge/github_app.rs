//! Signing in as a GitHub App: its private key is traded for a token that lasts an hour, and
//! that can do one thing in one repository.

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
use super::{Forge, Refusal};
use crate::host::egress::EgressPolicy;
use crate::model::{ForgeLink, Timestamp};

/// A token is not handed out for a clone that it might not outlive.
const MARGIN: Duration = Duration::from_secs(15 * 60);

/// Tokens and their expiry, by a digest of all that went into getting them.
static TOKENS: Mutex<BTreeMap<Vec<u8>, (String, Timestamp)>> = Mutex::const_new(BTreeMap::new());

#[derive(Clone, Copy, Debug)]
pub enum Permission {
    Contents,
    Statuses,
    Deployments,
    Webhooks,
}

impl Permission {
    /// As the API has it, and as the App's settings page does.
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
pub struct App<'a> {
    pub link: &'a ForgeLink,
    pub reach: EgressPolicy,
    pub id: u64,
    pub key: &'a str,
}

impl App<'_> {
    /// `repo` is `OWNER/NAME`, and has the same owner as the link's.
    pub async fn token(&self, repo: &str, permission: Permission) -> Result<String, Refusal> {
        let cache_key =
            Sha256::digest(format!("{:?} {repo} {permission:?} {}", self.link, self.key)).to_vec();
        {
            let mut tokens = TOKENS.lock().await;
            tokens.retain(|_, (_, expiry)| *expiry > Timestamp::now() + MARGIN);
            if let Some((token, _)) = tokens.get(&cache_key) {
                return Ok(token.clone());
            }
        }
        let (permissions, label) = permission.names();
        let granted = self.grant(repo, permissions).await.map_err(|refusal| match refusal {
            Refusal::Final(said) => Refusal::Denied(format!(
                "{said}. The GitHub App must be installed on {repo}, with the permission {label}"
            )),
            other => other,
        })?;
        let token = token_in(&granted)?;
        if let Ok(expiry) = serde_json::from_value(granted["expires_at"].clone()) {
            TOKENS.lock().await.insert(cache_key, (token.into(), expiry));
        }
        Ok(token.into())
    }

    async fn grant(&self, repo: &str, permissions: Value) -> Result<Value, Refusal> {
        let api = self.api(&web_token(self.id, self.key)?)?;
        let installation = api.get(&format!("/repos/{}/installation", api.repo)).await?;
        let installation = installation["id"].as_u64().ok_or_else(no_token)?;
        let path = format!("/app/installations/{installation}/access_tokens");
        let name = repo.rsplit('/').next();
        match api.post(&path, &json!({"repositories": [name], "permissions": permissions})).await {
            // Here GitHub does not know a renamed repository by its old name, so its id is looked up.
            Err(Refusal::Final(said)) if !said.contains("permissions requested") => {
                let reader = api.post(&path, &json!({"permissions": {"metadata": "read"}})).await?;
                let found = self.api(token_in(&reader)?)?.get(&format!("/repos/{repo}")).await?;
                let by_id = json!({"repository_ids": [found["id"]], "permissions": permissions});
                api.post(&path, &by_id).await
            }
            granted => granted,
        }
    }

    fn api(&self, token: &str) -> Result<Api, Refusal> {
        Api::new(self.link, self.reach, GitHub.authorization(token))
    }
}

fn no_token() -> Refusal {
    Refusal::Passing("GitHub's answer held no installation token".into())
}

fn token_in(granted: &Value) -> Result<&str, Refusal> {
    granted["token"].as_str().ok_or_else(no_token)
}

/// An RS256 JSON web token, dated a minute back in case GitHub's clock is behind.
pub fn web_token(app_id: u64, key: &str) -> Result<String, Refusal> {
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
        Refusal::Denied("the GitHub App's key is not an RSA private key in PEM form".into())
    })?;
    Ok(format!("{unsigned}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)))
}
