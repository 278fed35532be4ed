//! An app's Docker volumes: those in `service.volumes`, and those that its image declares.
//!
//! Docker cannot rename a volume, and a copy would miss what the live release writes meanwhile.
//! So where data is already in a volume of another name, the new name is an *alias*: an empty
//! volume whose label `cutover.source` names the one to mount.

mod owner;
mod unnamed;

use std::collections::HashMap;
use std::path::Path;

use anyhow::Result;
use bollard::models::{ContainerSummary, Mount, MountType, MountVolumeOptions, Volume};
use bollard::query_parameters::{ListVolumesOptions, RemoveVolumeOptions};
use sha2::{Digest, Sha256};
pub use unnamed::{Copying, NAMED_LABEL};

use super::image::{ImageSettings, normal_path};
use crate::host::Output;
use crate::host::docker::{Docker, OWNER_LABEL, api_error, optional};
use crate::model::{App, Service};

const SOURCE_LABEL: &str = "cutover.source";

/// A volume's name, and where a release has it.
pub struct Wanted {
    name: String,
    path: String,
}

/// One app's volumes on one machine.
pub struct Volumes<'a> {
    pub docker: &'a Docker,
    pub app: &'a App,
}

impl Volumes<'_> {
    /// By name and not by id, so that an app that is added again finds its data.
    fn data_owner(&self) -> String {
        format!("{}-{}", self.app.name, self.app.tenant_id.short())
    }

    fn name(&self, name: &str) -> String {
        format!("cutover-{}-{name}", self.data_owner())
    }

    /// For a `VOLUME`. It has dots, which no name in `service.volumes` has.
    pub fn name_for_path(&self, path: &str) -> String {
        let words: Vec<_> = path.split(|c: char| !c.is_ascii_alphanumeric()).skip(1).collect();
        let hash = hex::encode(&Sha256::digest(path)[..3]);
        self.name(&format!("image.{:.40}.{hash}", words.join("-")))
    }

    /// The name of the container through which the volumes' files are reached.
    fn helper_name(&self) -> String {
        format!("cutover-files-{}", self.app.unique_name())
    }

    pub fn wanted(&self, service: &Service, image: &ImageSettings) -> Vec<Wanted> {
        let named = service
            .volumes
            .iter()
            .map(|(name, path)| Wanted { name: self.name(name), path: normal_path(path) });
        let declared = kept_paths(service, image)
            .into_iter()
            .map(|path| Wanted { name: self.name_for_path(&path), path });
        named.chain(declared).collect()
    }

    async fn find(&self, name: &str) -> Result<Option<Volume>> {
        optional(self.docker.api.inspect_volume(name).await)
    }

    /// The volume that holds the data of `name`, if there is a volume of that name.
    async fn source_of(&self, name: &str) -> Result<Option<String>> {
        let volume = self.find(name).await?;
        Ok(volume.map(|mut volume| volume.labels.remove(SOURCE_LABEL).unwrap_or(volume.name)))
    }

    async fn create(&self, name: &str, source: Option<&str>) -> Result<()> {
        let owner = self.data_owner();
        let mut labels = vec![("data", owner.as_str())];
        labels.extend(source.map(|source| ("source", source)));
        self.docker.create_volume(name, &labels).await
    }

    pub async fn all_exist(&self, wanted: &[Wanted]) -> Result<bool> {
        for volume in wanted {
            if self.find(&volume.name).await?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The containers of the app's instances.
    async fn instances(&self) -> Result<Vec<ContainerSummary>> {
        let installation = self.docker.labels(&[]).remove(OWNER_LABEL);
        let mut containers = self.docker.containers_with("app", &self.app.name).await?;
        containers.retain(|container| {
            label(container, OWNER_LABEL) == installation.as_ref()
                && label(container, "cutover.role").is_none()
        });
        Ok(containers)
    }

    /// The volume that the live release's instances have at each path.
    async fn in_use(&self) -> Result<HashMap<String, String>> {
        let version = self.app.live_version().map(|version| version.to_string());
        let is_live = |container: &ContainerSummary| {
            label(container, "cutover.release") == version.as_ref()
                && label(container, NAMED_LABEL).is_some()
        };
        let live = self.instances().await?.into_iter().filter(is_live);
        let mounts = live.flat_map(|container| container.mounts.unwrap_or_default());
        Ok(mounts.filter_map(|mount| mount.destination.zip(mount.name)).collect())
    }

    /// Makes the volumes that are missing. A folder keeps its data when `service.volumes` begins or
    /// ceases to name what the image declares. `live` is the settings of the release that is live.
    pub async fn create_missing(
        &self,
        wanted: &[Wanted],
        live: Option<&Service>,
        out: &dyn Output,
    ) -> Result<()> {
        let mut in_use = self.in_use().await?;
        let was_ephemeral = |path: &String| {
            live.is_some_and(|live| live.ephemeral.iter().any(|own| normal_path(own) == *path))
        };
        in_use.retain(|path, volume| {
            volume.starts_with("cutover-") || !(was_ephemeral(path) || is_temporary(path))
        });
        let mut mounted = HashMap::new();
        for volume in wanted {
            let Wanted { name, path } = volume;
            let mut source = self.source_of(name).await?;
            if source.is_none() {
                source = self.earlier_data(volume, wanted, live, in_use.get(path)).await?;
                let around = in_use.iter().find(|(outer, _)| Path::new(path).starts_with(outer));
                match (&source, around) {
                    (Some(source), _) => {
                        out.say(&format!("{path} keeps its data, which is in the volume {source}"))
                    }
                    (None, Some((outer, volume))) if outer != path => out.say(&format!(
                        "warning: {path} is a new volume, which hides any files that the volume \
                         {volume} has there"
                    )),
                    (None, _) => {}
                }
                self.create(name, source.as_deref()).await?;
            }
            mounted.insert(path, source.unwrap_or(name.clone()));
        }
        for (path, volume) in
            in_use.iter().filter(|(path, volume)| mounted.get(path) != Some(volume))
        {
            out.say(&format!(
                "warning: {path} no longer has the volume {volume}, which keeps what the live \
                 release has there"
            ));
        }
        Ok(())
    }

    /// The volume that has the data for one that is missing. `in_use` is mounted at its path now.
    async fn earlier_data(
        &self,
        Wanted { name, path }: &Wanted,
        wanted: &[Wanted],
        live: Option<&Service>,
        in_use: Option<&String>,
    ) -> Result<Option<String>> {
        let declared = self.name_for_path(path);
        let mut named = live.into_iter().flat_map(|live| &live.volumes);
        let named = named.find(|(_, own)| normal_path(own) == *path).map(|(own, _)| self.name(own));
        let is_renamed = *name != declared && named.as_ref().is_some_and(|named| named != name);
        let earlier = named.unwrap_or(declared);
        let has_moved = earlier != *name && wanted.iter().any(|other| other.name == earlier);
        if is_renamed || has_moved {
            return Ok(None);
        }
        // No container mounts an alias, so `docker volume prune` may have taken it.
        Ok(self.source_of(&earlier).await?.or(in_use.cloned()))
    }

    /// Docker fills an empty volume from the image, and gives it the owner that the folder has
    /// there, unless `no_copy` is set.
    pub async fn mounts(&self, wanted: &[Wanted], no_copy: bool) -> Result<Vec<Mount>> {
        let mut mounts = Vec::new();
        for Wanted { name, path } in wanted {
            let source = self.source_of(name).await?.unwrap_or(name.clone());
            mounts.push(self.mount(source, path, no_copy));
        }
        Ok(mounts)
    }

    fn mount(&self, volume: String, path: &str, no_copy: bool) -> Mount {
        // The labels are for a Swarm's machine that does not have the volume yet.
        let options = MountVolumeOptions {
            labels: Some(self.docker.labels(&[("data", &self.data_owner())])),
            no_copy: no_copy.then_some(true),
            ..Default::default()
        };
        Mount {
            typ: Some(MountType::VOLUME),
            source: Some(volume),
            target: Some(path.into()),
            volume_options: Some(options),
            ..Default::default()
        }
    }

    async fn list(&self) -> Result<Vec<Volume>> {
        let label = format!("cutover.data={}", self.data_owner());
        let options = ListVolumesOptions { filters: Some([("label".into(), vec![label])].into()) };
        let listed = self.docker.api.list_volumes(Some(options)).await.map_err(api_error)?;
        Ok(listed.volumes.unwrap_or_default())
    }

    async fn remove(&self, name: &str) -> Result<()> {
        optional(self.docker.api.remove_volume(name, None::<RemoveVolumeOptions>).await).map(drop)
    }

    /// Deletes all of the app's data.
    pub async fn purge(&self) -> Result<()> {
        for volume in self.list().await? {
            for name in volume.labels.get(SOURCE_LABEL).into_iter().chain([&volume.name]) {
                self.remove(name).await?;
            }
        }
        Ok(())
    }
}

fn label<'a>(container: &'a ContainerSummary, name: &str) -> Option<&'a String> {
    container.labels.as_ref()?.get(name)
}

/// The image's `VOLUME`s that get a named volume because `service` says nothing of them.
pub fn kept_paths(service: &Service, image: &ImageSettings) -> Vec<String> {
    let mentioned: Vec<_> =
        service.volumes.values().chain(&service.ephemeral).map(|path| normal_path(path)).collect();
    let is_kept = |path: &&String| !mentioned.contains(path) && !is_temporary(path);
    image.volumes.iter().filter(is_kept).cloned().collect()
}

/// These hold sockets and PID files, which two instances must not share, and nothing that lasts.
pub fn is_temporary(path: &str) -> bool {
    let is_under = |folder: &str| Path::new(path).starts_with(folder);
    path == "/tmp" || is_under("/run") || is_under("/var/run")
}
