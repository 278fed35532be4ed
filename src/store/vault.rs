//! Encryption of secrets at rest, with XChaCha20-Poly1305.

use anyhow::{Context, Result, anyhow};
use base64::prelude::*;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};

const NONCE_BYTES: usize = 24;

/// Encrypts and decrypts with an installation's secret key.
pub struct Vault(XChaCha20Poly1305);

impl Vault {
    pub fn new(key_in_hex: &str) -> Result<Self> {
        let key = hex::decode(key_in_hex.trim_start_matches('\u{feff}').trim()).ok();
        let cipher = key.and_then(|key| XChaCha20Poly1305::new_from_slice(&key).ok());
        cipher
            .map(Self)
            .context("the secret key must be 64 hex digits, as from `openssl rand -hex 32`")
    }

    /// Returns 32 random bytes in hex, for a key, a token or a webhook secret.
    pub fn random_hex() -> Result<String> {
        Ok(hex::encode(random::<32>()?))
    }

    /// Encrypts `value`. The result decrypts only with the same `label`, which is its associated
    /// data, so a ciphertext cannot be moved to another row.
    pub(super) fn encrypt(&self, label: &str, value: &str) -> Result<String> {
        let nonce = random::<NONCE_BYTES>()?;
        let payload = Payload { msg: value.as_bytes(), aad: label.as_bytes() };
        let ciphertext =
            self.0.encrypt(&XNonce::from(nonce), payload).ok().context("cannot encrypt")?;
        Ok(BASE64_STANDARD.encode([&nonce[..], &ciphertext].concat()))
    }

    pub(super) fn decrypt(&self, label: &str, ciphertext: &str) -> Result<String> {
        let decrypt = || {
            let bytes = BASE64_STANDARD.decode(ciphertext).ok()?;
            let (nonce, msg) = bytes.split_first_chunk::<NONCE_BYTES>()?;
            let value =
                self.0.decrypt(&XNonce::from(*nonce), Payload { msg, aad: label.as_bytes() });
            String::from_utf8(value.ok()?).ok()
        };
        decrypt().with_context(|| format!("cannot decrypt {label} with this secret key"))
    }
}

fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| anyhow!("the system gave no random bytes: {error}"))?;
    Ok(bytes)
}
