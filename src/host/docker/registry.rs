//! Logins to image registries.

use std::collections::BTreeMap;

use base64::prelude::*;

use crate::model::{Variables, credential};

const DOCKER_HUB: &str = "docker.io";

/// User names and passwords, by registry.
#[derive(Clone, Default)]
pub struct Registries(BTreeMap<String, (String, String)>);

impl Registries {
    pub fn from_credentials(credentials: &Variables) -> Self {
        let login = |(name, password): (&String, &String)| {
            let (host, user) = name.strip_prefix(credential::REGISTRY)?.split_once('/')?;
            Some((host.into(), (user.into(), password.clone())))
        };
        Self(credentials.iter().filter_map(login).collect())
    }

    /// Docker Hub has several names.
    pub fn canonical(host: &str) -> &str {
        if matches!(host, "index.docker.io" | "registry-1.docker.io") { DOCKER_HUB } else { host }
    }

    pub fn login(&self, host: &str) -> Option<&(String, String)> {
        self.0.get(Self::canonical(host))
    }

    /// The value of `X-Registry-Auth` for pulling `image`.
    pub(super) fn header(&self, image: &str) -> Option<String> {
        let named = image
            .split_once('/')
            .map(|(first, _)| first)
            .filter(|first| first.contains(['.', ':']) || *first == "localhost");
        let (user, password) = self.login(named.unwrap_or(DOCKER_HUB))?;
        Some(
            BASE64_URL_SAFE
                .encode(serde_json::json!({"username": user, "password": password}).to_string()),
        )
    }
}
