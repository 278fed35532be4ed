//! Credentials for image registries, and the parsing of image names that finds the right ones.

use std::collections::BTreeMap;

use bollard::auth::DockerCredentials;

use crate::model::{Variables, credential};

const DOCKER_HUB: &str = "docker.io";

/// User names and passwords, by registry.
#[derive(Clone, Default)]
pub struct RegistryCredentials(BTreeMap<String, (String, String)>);

impl RegistryCredentials {
    /// Selects the registry logins among an app's credentials.
    pub fn from_credentials(credentials: &Variables) -> Self {
        let login = |(name, password): (&String, &String)| {
            let (host, user) = name.strip_prefix(credential::REGISTRY)?.split_once('/')?;
            Some((host.into(), (user.into(), password.clone())))
        };
        Self(credentials.iter().filter_map(login).collect())
    }

    /// The usual name of a registry. It differs from `host` only for Docker Hub's aliases.
    pub fn canonical(host: &str) -> &str {
        if matches!(host, "index.docker.io" | "registry-1.docker.io") { DOCKER_HUB } else { host }
    }

    /// The user name and password for the registry at `host`.
    pub fn login(&self, host: &str) -> Option<&(String, String)> {
        self.0.get(Self::canonical(host))
    }

    /// The registry that an image's name begins with, if any does.
    pub fn named_in(image: &str) -> Option<&str> {
        image
            .split_once('/')
            .map(|(first, _)| first)
            .filter(|first| first.contains(['.', ':']) || *first == "localhost")
    }

    /// Adds `:latest` to an image's name if it has no tag or digest.
    pub(super) fn with_default_tag(image: &str) -> String {
        let is_bare = !image.rsplit('/').next().unwrap_or(image).contains([':', '@']);
        format!("{image}{}", if is_bare { ":latest" } else { "" })
    }

    /// The credentials for the registry that `image` is in.
    pub fn for_image(&self, image: &str) -> Option<DockerCredentials> {
        let host = Self::named_in(image).unwrap_or(DOCKER_HUB);
        let (user, password) = self.login(host)?.clone();
        Some(DockerCredentials {
            username: Some(user),
            password: Some(password),
            serveraddress: (Self::canonical(host) != DOCKER_HUB).then(|| host.into()),
            ..Default::default()
        })
    }
}
