//! Creating and removing volumes.

use anyhow::Result;
use bollard::models::VolumeCreateRequest;
use bollard::query_parameters::{ListVolumesOptions, RemoveVolumeOptions};

use super::client::Docker;
use super::errors::{api_error, optional};

impl Docker {
    /// Removes the volumes that match one of Docker's filters, such as `name` or `label`.
    pub async fn remove_volumes(&self, filter: &str, value: String) -> Result<()> {
        let filters = Some([(filter.to_owned(), vec![value])].into());
        let listed =
            self.api.list_volumes(Some(ListVolumesOptions { filters })).await.map_err(api_error)?;
        for volume in listed.volumes.into_iter().flatten() {
            optional(self.api.remove_volume(&volume.name, None::<RemoveVolumeOptions>).await)?;
        }
        Ok(())
    }

    /// Creates the volume unless it exists. Its `labels` are expanded by [`Self::labels`].
    pub async fn create_volume(&self, name: &str, labels: &[(&str, &str)]) -> Result<()> {
        let volume = VolumeCreateRequest {
            name: Some(name.into()),
            labels: Some(self.labels(labels)),
            ..Default::default()
        };
        self.api.create_volume(volume).await.map_err(api_error)?;
        Ok(())
    }
}
