//! The key that a git host presents over SSH, by itself or inside a certificate.

use base64::prelude::*;
use sha2::{Digest, Sha256};

/// An SSH host's public key.
pub struct HostKey {
    /// The fingerprint as `ssh-keygen -l` prints it. For a certificate, this is the fingerprint of
    /// the key inside.
    pub fingerprint: String,
    /// The fingerprint of everything that the host presented. An app may have this one pinned,
    /// although it changes when a certificate is renewed.
    full_fingerprint: String,
    pub algorithm: String,
}

impl HostKey {
    /// Parses a key or a certificate in SSH's wire format.
    pub fn parse(presented: &[u8]) -> Self {
        let key = certified_key(presented).unwrap_or_else(|| presented.into());
        let algorithm = take_field(&mut &key[..]).unwrap_or_default();
        Self {
            fingerprint: fingerprint(&key),
            full_fingerprint: fingerprint(presented),
            algorithm: algorithm.escape_ascii().to_string(),
        }
    }

    /// Whether `pinned` is one of the fingerprints of this key.
    pub fn matches(&self, pinned: &str) -> bool {
        self.fingerprint == pinned || self.full_fingerprint == pinned
    }
}

fn fingerprint(key: &[u8]) -> String {
    format!("SHA256:{}", BASE64_STANDARD_NO_PAD.encode(Sha256::digest(key)))
}

/// Extracts the host's key from a certificate, which begins with its type, a nonce and the fields
/// of that key.
fn certified_key(mut certificate: &[u8]) -> Option<Vec<u8>> {
    let algorithm = take_field(&mut certificate)?.strip_suffix(b"-cert-v01@openssh.com")?;
    let _nonce = take_field(&mut certificate)?;
    let count = match algorithm {
        b"ssh-ed25519" => 1,
        b"ssh-rsa" | b"ecdsa-sha2-nistp256" | b"ecdsa-sha2-nistp384" | b"ecdsa-sha2-nistp521" => 2,
        _ => return None,
    };
    let mut fields = vec![algorithm];
    for _ in 0..count {
        fields.push(take_field(&mut certificate)?);
    }
    let mut key = Vec::new();
    for field in fields {
        key.extend(u32::try_from(field.len()).ok()?.to_be_bytes());
        key.extend(field);
    }
    Some(key)
}

/// Takes one length-prefixed field from the front of `rest`.
fn take_field<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, after) = rest.split_first_chunk()?;
    let (field, after) = after.split_at_checked(u32::from_be_bytes(*length).try_into().ok()?)?;
    *rest = after;
    Some(field)
}
