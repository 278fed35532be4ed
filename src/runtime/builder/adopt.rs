//! Taking over an image that was built elsewhere, for `deploy --image`.

use anyhow::{Context, Result};

use super::describe;
use crate::host::Output;
use crate::host::docker::{self, Engine, Registries};
use crate::model::Artifact;

/// Gives `image` Cutover's own `tag`. One that came from a registry is pulled again, as its tag may have moved.
pub async fn adopt(
    engine: &Engine,
    image: &str,
    tag: String,
    out: &dyn Output,
) -> Result<Artifact> {
    let local = engine.image(image).await?;
    // In the containerd store even an image that was built here has a digest, so there only its name can tell.
    let from_registry = local.is_some_and(|local| match docker::is_in_containerd(&local) {
        true => Registries::named_in(image).is_some(),
        false => local.repo_digests.is_some_and(|digests| !digests.is_empty()),
    });
    if from_registry
        && !image.contains('@')
        && !image.starts_with("cutover/")
        && let Err(error) = engine.pull(image, out).await
    {
        out.say(&format!("using the copy that is here, as the pull failed: {error:#}"));
    }
    let id = engine.obtain(image, out).await?.id.context("Docker gave the image no id")?;
    engine.tag(&id, &tag).await?;
    describe(engine, tag).await
}
