//! The key that a git host shows over SSH, by itself or inside a certificate.

use base64::prelude::*;
use sha2::{Digest, Sha256};

pub struct HostKey {
    /// As `ssh-keygen -l` prints it, which for a certificate is that of its key.
    pub fingerprint: String,
    /// The fingerprint of all that was shown. An app may have that pinned, though it changes when a
    /// certificate is renewed.
    whole: String,
    pub algorithm: String,
}

impl HostKey {
    /// Reads SSH's wire format.
    pub fn parse(shown: &[u8]) -> Self {
        let key = certified_key(shown).unwrap_or_else(|| shown.into());
        let algorithm = field(&mut &key[..]).unwrap_or_default();
        Self {
            fingerprint: fingerprint(&key),
            whole: fingerprint(shown),
            algorithm: algorithm.escape_ascii().to_string(),
        }
    }

    pub fn is(&self, pinned: &str) -> bool {
        self.fingerprint == pinned || self.whole == pinned
    }
}

fn fingerprint(key: &[u8]) -> String {
    format!("SHA256:{}", BASE64_STANDARD_NO_PAD.encode(Sha256::digest(key)))
}

/// A certificate begins with its type, a nonce, and the fields of the key with which the host has signed.
fn certified_key(mut certificate: &[u8]) -> Option<Vec<u8>> {
    let algorithm = field(&mut certificate)?.strip_suffix(b"-cert-v01@openssh.com")?;
    let _nonce = field(&mut certificate)?;
    let count = match algorithm {
        b"ssh-ed25519" => 1,
        b"ssh-rsa" | b"ecdsa-sha2-nistp256" | b"ecdsa-sha2-nistp384" | b"ecdsa-sha2-nistp521" => 2,
        _ => return None,
    };
    let mut fields = vec![algorithm];
    for _ in 0..count {
        fields.push(field(&mut certificate)?);
    }
    let mut key = Vec::new();
    for field in fields {
        key.extend(u32::try_from(field.len()).ok()?.to_be_bytes());
        key.extend(field);
    }
    Some(key)
}

fn field<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, after) = rest.split_first_chunk()?;
    let (field, after) = after.split_at_checked(u32::from_be_bytes(*length).try_into().ok()?)?;
    *rest = after;
    Some(field)
}
