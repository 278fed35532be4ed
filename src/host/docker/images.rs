//! Inspecting, tagging and removing images.

use anyhow::{Context, Result};
use bollard::models::ImageInspect;
use bollard::query_parameters::{ListImagesOptions, RemoveImageOptions, TagImageOptions};

use super::client::{Docker, OWNER_LABEL};
use super::errors::{api_error, optional};
use crate::model::App;

impl Docker {
    /// Inspects an image. Returns `None` if it does not exist.
    pub async fn image(&self, name: &str) -> Result<Option<ImageInspect>> {
        optional(self.api.inspect_image(name).await)
    }

    /// Gives `image` the additional name `name`, which is written as `REPOSITORY:TAG`.
    pub async fn tag(&self, image: &str, name: &str) -> Result<()> {
        let (repo, version) = name.rsplit_once(':').context("the tag has no version")?;
        let options = TagImageOptions { repo: Some(repo.into()), tag: Some(version.into()) };
        self.api.tag_image(image, Some(options)).await.map_err(api_error)
    }

    /// Removes the tag, and the image with it unless something else uses the image.
    pub async fn untag(&self, tag: &str) -> Result<()> {
        optional(self.api.remove_image(tag, None::<RemoveImageOptions>, None).await)?;
        Ok(())
    }

    /// The tags of the images that this installation has built for the app.
    pub async fn tags_of(&self, app: &App) -> Result<Vec<String>> {
        let filters =
            Some([("reference".to_owned(), vec![format!("cutover/{}", app.name)])].into());
        let options = ListImagesOptions { filters, ..Default::default() };
        let mut images = self.api.list_images(Some(options)).await.map_err(api_error)?;
        images.retain(|image| image.labels.get(OWNER_LABEL) == Some(&self.installation));
        let tags = images.into_iter().flat_map(|image| image.repo_tags);
        Ok(tags.filter(|tag| tag.starts_with(&format!("cutover/{}:", app.name))).collect())
    }

    /// Removes the images and cache volumes that were created for the app.
    pub async fn remove_images_and_caches(&self, app: &App) -> Result<()> {
        for tag in self.tags_of(app).await? {
            self.untag(&tag).await?;
        }
        self.remove_volumes_with_prefix(&format!("cutover-cache-{}-", app.unique_name())).await
    }
}

/// Whether the daemon keeps the image in the containerd store. There, an image's id is the digest
/// of its manifest, and not of its configuration.
pub fn is_in_containerd(image: &ImageInspect) -> bool {
    let is_id = |digest: &String| image.id.as_ref().is_some_and(|id| digest.ends_with(id));
    image.descriptor.is_some() || image.repo_digests.iter().flatten().any(is_id)
}
