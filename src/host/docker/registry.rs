//! Image registries: logins, pulling and pushing.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use base64::Engine as _;
use base64::prelude::BASE64_URL_SAFE;
use bollard::auth::DockerCredentials;
use bollard::models::ImageInspect;
use bollard::query_parameters::CreateImageOptions;
use futures_util::TryStreamExt;
use http::Request;

use super::{Docker, api_error};
use crate::host::Output;
use crate::model::{Variables, credential};

const DOCKER_HUB: &str = "docker.io";

/// User names and passwords, by registry.
#[derive(Clone, Default)]
pub struct RegistryCredentials(BTreeMap<String, (String, String)>);

impl RegistryCredentials {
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

    /// The registry that an image's name begins with, if any does.
    pub fn named_in(image: &str) -> Option<&str> {
        image
            .split_once('/')
            .map(|(first, _)| first)
            .filter(|first| first.contains(['.', ':']) || *first == "localhost")
    }

    /// With the version that is meant when none is given.
    pub(super) fn in_full(image: &str) -> String {
        let is_bare = !image.rsplit('/').next().unwrap_or(image).contains([':', '@']);
        format!("{image}{}", if is_bare { ":latest" } else { "" })
    }

    /// The login for the registry that `image` is in.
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

impl Docker {
    /// The image, pulled first if the engine lacks it.
    pub async fn ensure_image(&self, name: &str, out: &dyn Output) -> Result<ImageInspect> {
        if let Some(image) = self.image(name).await? {
            return Ok(image);
        }
        let pulled = self.pull(name, out).await;
        pulled.with_context(|| {
            format!("the image {name} is not on this machine, and cannot be pulled")
        })?;
        self.api.inspect_image(name).await.map_err(api_error)
    }

    pub async fn pull(&self, name: &str, out: &dyn Output) -> Result<()> {
        out.say(&format!("pulling {name}"));
        // With no tag at all, Docker would pull every tag.
        let options = CreateImageOptions {
            from_image: Some(RegistryCredentials::in_full(name)),
            ..Default::default()
        };
        self.exchange(name, format!("/images/create?{}", serde_urlencoded::to_string(options)?))
            .await
    }

    /// Gives `image` the further name `name`, and pushes that.
    pub async fn push(&self, image: &str, name: &str) -> Result<()> {
        self.tag(image, name).await?;
        let (repo, version) = name.rsplit_once(':').context("the tag has no version")?;
        self.exchange(name, format!("/images/{repo}/push?tag={version}")).await
    }

    async fn exchange(&self, image: &str, path: String) -> Result<()> {
        let login = serde_json::to_string(&self.registries.for_image(image).unwrap_or_default())?;
        let request = Request::post(path).header("x-registry-auth", BASE64_URL_SAFE.encode(login));
        let progress = self.messages(request, bollard::body_full(Default::default())).await?;
        progress.try_for_each(|_| async { Ok(()) }).await
    }
}
