//! A webhook request as it arrived, and what it can turn out to say.

use std::borrow::Cow;

use bytes::Bytes;
use hmac::{Hmac, KeyInit, Mac};
use http::HeaderMap;
use sha2::Sha256;
use subtle::ConstantTimeEq;

use crate::model::Change;

pub struct Hook {
    pub headers: HeaderMap,
    pub body: Bytes,
}

#[derive(Debug, PartialEq)]
pub enum Notice {
    Change(Change),
    /// The pull request with this ref wants no more checks.
    Closed(String),
    /// Nothing to build, and why.
    Nothing(String),
}

impl Notice {
    pub fn deletion(git_ref: &str) -> Self {
        Self::Nothing(format!("{git_ref} was deleted"))
    }
}

impl Hook {
    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok().filter(|value| !value.is_empty())
    }

    /// The body, or its `payload` field if it is a form. The body decides, not its declared type.
    pub fn json(&self) -> Cow<'_, [u8]> {
        if self.body.trim_ascii_start().starts_with(b"{") {
            return self.body[..].into();
        }
        let payload = form_urlencoded::parse(&self.body).find(|(field, _)| field == "payload");
        payload.map_or(self.body[..].into(), |(_, json)| json.into_owned().into_bytes().into())
    }
}

/// HMAC-SHA256 over `parts`, one after another.
pub(super) fn mac(key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
    let mut mac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    parts.iter().for_each(|part| mac.update(part));
    mac.finalize().into_bytes().to_vec()
}

/// As GitHub signs a webhook.
pub fn signature(secret: &str, body: &[u8]) -> String {
    format!("sha256={}", hex::encode(mac(secret.as_bytes(), &[body])))
}

pub(super) fn is_hex_mac(claimed: Option<&str>, secret: &str, signed: &[u8]) -> bool {
    let claimed = claimed.and_then(|claimed| hex::decode(claimed).ok());
    claimed.is_some_and(|claimed| claimed.ct_eq(&mac(secret.as_bytes(), &[signed])).into())
}
