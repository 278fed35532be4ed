//! Taking over an image that was built elsewhere, for `deploy --image`.

use anyhow::{Context, Result};

use super::describe;
use crate::host::Output;
use crate::host::docker::Engine;
use crate::model::Artifact;

/// Gives `image` Cutover's own `tag`. One that came from a registry is pulled again, as its tag may have moved.
pub async fn adopt(
    engine: &Engine,
    image: &str,
    tag: String,
    out: &dyn Output,
) -> Result<Artifact> {
    let can_move = !image.contains('@') && !image.starts_with("cutover/");
    if can_move && let Some(local) = engine.image(image).await? {
        if !engine.is_from_registry(image, &local).await? {
            out.say(&format!(
                "using the builder's own {image}, which was not pulled from a registry: \
                 to pull it, remove that copy"
            ));
        } else if let Err(error) = engine.pull(image, out).await {
            out.say(&format!(
                "warning: using the copy that is here, which may be out of date, \
                 as the pull failed: {error:#}"
            ));
        }
    }
    let id = engine.obtain(image, out).await?.id.context("Docker gave the image no id")?;
    engine.tag(&id, &tag).await?;
    describe(engine, tag).await
}
