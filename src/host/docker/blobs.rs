//! Checks that an image in the containerd store has each layer's blob, and not only the layer's
//! unpacked files.

use anyhow::Result;
use bollard::models::ImageInspect;
use serde::Deserialize;
use serde_json::json;

use super::client::Docker;
use super::images::is_in_containerd;

/// The fields that Cutover needs of an entry in Docker's list of images.
#[derive(Deserialize)]
struct ListedImage {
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
    /// Whether the image exists but lacks a layer's blob. In the containerd store such an image
    /// runs, but cannot be exported or pushed.
    pub async fn lacks_layers(&self, tag: &str) -> Result<bool> {
        let Some(image) = self.image(tag).await? else { return Ok(false) };
        Ok(!self.has_blobs(tag, &image).await?)
    }

    /// Whether the image has all of its blobs. Since API 1.47, Docker marks an incomplete image in
    /// its list. Earlier versions leave it out of the list.
    pub(super) async fn has_blobs(&self, tag: &str, image: &ImageInspect) -> Result<bool> {
        if !is_in_containerd(image) {
            return Ok(true);
        }
        // The filter takes a name only as Docker itself writes it.
        let names = image.repo_tags.clone().filter(|names| !names.is_empty());
        let filters = json!({"reference": names.unwrap_or_else(|| vec![tag.into()])}).to_string();
        let query = serde_urlencoded::to_string([("manifests", "1"), ("filters", &filters)])?;
        let listed: Vec<ListedImage> =
            self.read(&format!("/images/json?{query}")).await?.unwrap_or_default();
        let is_complete = |manifests: &Vec<ListedManifest>| {
            manifests.is_empty() || manifests.iter().any(|one| one.available && one.kind == "image")
        };
        Ok(listed.iter().any(|listed| {
            Some(&listed.id) == image.id.as_ref()
                && listed.manifests.as_ref().is_none_or(is_complete)
        }))
    }
}
