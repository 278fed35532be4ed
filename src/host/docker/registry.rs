//! Pulling images from registries, and pushing to them.

use anyhow::{Context, Result};
use base64::Engine as _;
use base64::prelude::BASE64_URL_SAFE;
use bollard::models::ImageInspect;
use bollard::query_parameters::CreateImageOptions;
use futures_util::TryStreamExt;
use http::Request;

use super::client::Docker;
use super::credentials::RegistryCredentials;
use super::errors::api_error;
use crate::host::output::Output;

impl Docker {
    /// Inspects the image, after pulling it if the daemon does not have it.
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
            from_image: Some(RegistryCredentials::with_default_tag(name)),
            ..Default::default()
        };
        self.registry_request(
            name,
            format!("/images/create?{}", serde_urlencoded::to_string(options)?),
        )
        .await
    }

    /// Gives `image` the additional name `name`, and pushes that.
    pub async fn push(&self, image: &str, name: &str) -> Result<()> {
        self.tag(image, name).await?;
        let (repo, version) = name.rsplit_once(':').context("the tag has no version")?;
        self.registry_request(name, format!("/images/{repo}/push?tag={version}")).await
    }

    /// Sends a pull or a push with the credentials for `image`, and waits until it is done.
    async fn registry_request(&self, image: &str, path: String) -> Result<()> {
        let login = serde_json::to_string(&self.registries.for_image(image).unwrap_or_default())?;
        let request = Request::post(path).header("x-registry-auth", BASE64_URL_SAFE.encode(login));
        let progress = self.messages(request, bollard::body_full(Default::default())).await?;
        progress.try_for_each(|_| async { Ok(()) }).await
    }
}
