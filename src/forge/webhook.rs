//! A raw webhook request, the event that it is parsed into, and its signature.

use std::borrow::Cow;

use bytes::Bytes;
use hmac::{Hmac, KeyInit, Mac};
use http::HeaderMap;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use crate::model::RefUpdate;

/// A webhook request as it arrived. Nothing in it has been verified.
pub struct WebhookRequest {
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// What a webhook reports, in terms that are the same for every forge.
#[derive(Debug, PartialEq)]
pub enum WebhookEvent {
    /// A branch, tag or pull request has a new commit.
    Change(RefUpdate),
    /// The pull request with this ref was closed or merged, and needs no more checks.
    Closed(String),
    /// The event starts no run, for the given reason.
    Ignored(String),
}

impl WebhookEvent {
    /// The event for a push that deleted `git_ref`.
    pub fn deletion(git_ref: &str) -> Self {
        Self::Ignored(format!("{git_ref} was deleted"))
    }
}

impl WebhookRequest {
    /// The value of a header. An empty value counts as missing.
    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok().filter(|value| !value.is_empty())
    }

    /// The JSON payload: the body, or its `payload` field if the body is a form. The declared
    /// content type is ignored.
    pub fn json(&self) -> Cow<'_, [u8]> {
        if self.body.trim_ascii_start().starts_with(b"{") {
            return self.body[..].into();
        }
        let payload = form_urlencoded::parse(&self.body).find(|(field, _)| field == "payload");
        payload.map_or(self.body[..].into(), |(_, json)| json.into_owned().into_bytes().into())
    }
}

/// Computes the HMAC-SHA256 of the concatenation of `parts`.
pub(super) fn mac(key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
    let mut mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    for part in parts {
        mac.update(part);
    }
    mac.finalize().into_bytes().to_vec()
}

/// Signs `body` in the format of GitHub's `X-Hub-Signature-256` header.
pub fn signature(secret: &str, body: &[u8]) -> String {
    format!("sha256={}", hex::encode(mac(secret.as_bytes(), &[body])))
}

/// Whether `claimed` is the HMAC-SHA256 of `signed` in hex. The comparison takes constant time.
pub(super) fn is_hex_mac(claimed: Option<&str>, secret: &str, signed: &[u8]) -> bool {
    let claimed = claimed.and_then(|claimed| hex::decode(claimed).ok());
    claimed.is_some_and(|claimed| claimed.ct_eq(&mac(secret.as_bytes(), &[signed])).into())
}
