//! Signing in as a GitHub App: its private key is traded for a token that lasts an hour.

use std::collections::BTreeMap;
use std::time::Duration;

use base64::prelude::*;
use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use openssl::sign::Signer;
use serde_json::json;
use sha2::{Digest, Sha256};
use tokio::sync::Mutex;

use super::api::Api;
use super::github::GitHub;
use super::{Forge, Refusal};
use crate::host::reach::Reach;
use crate::model::{ForgeLink, Timestamp};

/// A token is not handed out for a clone that it might not outlive.
const MARGIN: Duration = Duration::from_secs(15 * 60);

/// Tokens and their expiry, by a digest of all that went into getting them.
static TOKENS: Mutex<BTreeMap<Vec<u8>, (String, Timestamp)>> = Mutex::const_new(BTreeMap::new());

pub async fn installation_token(
    link: &ForgeLink,
    reach: Reach,
    app_id: u64,
    key: &str,
) -> Result<String, Refusal> {
    let cache_key = Sha256::digest(format!("{link:?}{key}")).to_vec();
    {
        let mut tokens = TOKENS.lock().await;
        tokens.retain(|_, (_, expiry)| *expiry > Timestamp::now() + MARGIN);
        if let Some((token, _)) = tokens.get(&cache_key) {
            return Ok(token.clone());
        }
    }
    let api = Api::new(link, reach, GitHub.authorization(&web_token(app_id, key)?))?;
    let unexpected = || Refusal::Passing("GitHub's answer held no installation token".into());
    let installation = api.get(&format!("/repos/{}/installation", api.repo)).await?;
    let installation = installation["id"].as_u64().ok_or_else(unexpected)?;
    let granted =
        api.post(&format!("/app/installations/{installation}/access_tokens"), &json!({})).await?;
    let token = granted["token"].as_str().ok_or_else(unexpected)?;
    if let Ok(expiry) = serde_json::from_value(granted["expires_at"].clone()) {
        TOKENS.lock().await.insert(cache_key, (token.into(), expiry));
    }
    Ok(token.into())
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
