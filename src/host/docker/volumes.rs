//! Creating and removing volumes.

use anyhow::Result;
use bollard::models::VolumeCreateRequest;
use bollard::query_parameters::{ListVolumesOptions, RemoveVolumeOptions};

use super::client::Docker;
use super::errors::{api_error, optional};

impl Docker {
    /// Removes the volumes whose names start with `prefix`.
    pub async fn remove_volumes_with_prefix(&self, prefix: &str) -> Result<()> {
        let filters = Some([("name".to_owned(), vec![prefix.to_owned()])].into());
        let listed =
            self.api.list_volumes(Some(ListVolumesOptions { filters })).await.map_err(api_error)?;
        // Docker's filter matches any part of a name.
        let volumes = listed.volumes.into_iter().flatten();
        for volume in volumes.filter(|volume| volume.name.starts_with(prefix)) {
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
