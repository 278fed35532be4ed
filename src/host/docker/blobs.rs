//! Whether an image in the containerd store has the archive of each layer, beside the unpacked files.

use anyhow::Result;
use bollard::models::ImageInspect;
use serde::Deserialize;
use serde_json::json;

use super::{Docker, is_in_containerd};

/// As much as is needed of an entry in Docker's list of images.
#[derive(Deserialize)]
struct Listed {
    #[serde(rename = "Id")]
    id: String,
    #[serde(rename = "Manifests")]
    manifests: Option<Vec<ListedManifest>>,
}

#[derive(Deserialize)]
struct ListedManifest {
    #[serde(rename = "Available")]
    available: bool,
    #[serde(rename = "Kind")]
    kind: String,
}

impl Docker {
    /// Whether the image is there but for a layer's blob. In the containerd store such an image
    /// runs, but cannot be sent on or pushed.
    pub async fn lacks_layers(&self, tag: &str) -> Result<bool> {
        let Some(image) = self.image(tag).await? else { return Ok(false) };
        Ok(!self.has_blobs(tag, &image).await?)
    }

    /// Docker marks an image that lacks some from API 1.47 on, and before that leaves it off its list.
    pub(super) async fn has_blobs(&self, tag: &str, image: &ImageInspect) -> Result<bool> {
        if !is_in_containerd(image) {
            return Ok(true);
        }
        // The filter takes a name only as Docker itself writes it.
        let names = image.repo_tags.clone().filter(|names| !names.is_empty());
        let filters = json!({"reference": names.unwrap_or_else(|| vec![tag.into()])}).to_string();
        let query = serde_urlencoded::to_string([("manifests", "1"), ("filters", &filters)])?;
        let listed: Vec<Listed> =
            self.read(&format!("/images/json?{query}")).await?.unwrap_or_default();
        let is_whole = |manifests: &Vec<ListedManifest>| {
            manifests.is_empty() || manifests.iter().any(|one| one.available && one.kind == "image")
        };
        Ok(listed.iter().any(|listed| {
            Some(&listed.id) == image.id.as_ref() && listed.manifests.as_ref().is_none_or(is_whole)
        }))
    }
}
