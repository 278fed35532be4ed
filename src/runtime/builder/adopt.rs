//! Adopts an image that was built elsewhere, for `deploy --image`.

use anyhow::{Context, Result};

use super::artifact::describe;
use crate::host::Output;
use crate::host::docker::Docker;
use crate::model::Artifact;

/// Gives `image` Cutover's own `tag`. An image that came from a registry is pulled again first,
/// because its tag may have moved.
pub async fn adopt(
    docker: &Docker,
    image: &str,
    tag: String,
    out: &dyn Output,
) -> Result<Artifact> {
    let is_mutable_tag = !image.contains('@') && !image.starts_with("cutover/");
    if is_mutable_tag && let Some(local) = docker.image(image).await? {
        if !docker.is_from_registry(image, &local).await? {
            out.say(&format!(
                "using the builder's own {image}, which was not pulled from a registry: \
                 to pull it, remove that copy"
            ));
        } else if let Err(error) = docker.pull(image, out).await {
            out.say(&format!(
                "warning: using the copy that is here, which may be out of date, \
                 as the pull failed: {error:#}"
            ));
        }
    }
    let id = docker.ensure_image(image, out).await?.id.context("Docker gave the image no id")?;
    docker.tag(&id, &tag).await?;
    describe(docker, tag).await
}
