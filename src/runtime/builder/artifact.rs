//! Describes a finished image as an [`Artifact`].

use anyhow::Result;

use crate::host::docker::Docker;
use crate::model::Artifact;
use crate::runtime::ImageSettings;

/// Reads the settings that a deploy needs from the image `tag`.
pub async fn describe(docker: &Docker, tag: String) -> Result<Artifact> {
    let image = ImageSettings::read(docker, &tag).await?;
    Ok(Artifact {
        tag,
        stop_signal: image.stop_signal(),
        exposed_ports: image.ports,
        architecture: image.architecture,
        health_check: image.health_check,
        build_variables: Vec::new(),
    })
}
