//! Names, creates, mounts and deletes an app's named volumes on one machine.

use std::collections::HashMap;
use std::path::Path;

use anyhow::Result;
use bollard::models::{ContainerSummary, Mount, MountType, MountVolumeOptions, Volume};
use bollard::query_parameters::{ListVolumesOptions, RemoveVolumeOptions};
use sha2::{Digest, Sha256};

use crate::host::Output;
use crate::host::docker::{Docker, OWNER_LABEL, api_error, optional};
use crate::model::App;
use crate::runtime::image::{ImageSettings, normal_path};
use crate::runtime::labels::{NAMED_VOLUMES_LABEL, ROLE_LABEL, VERSION_LABEL};
use crate::runtime::spec::{ProcessSpec, VolumeSpec};

/// On an alias, names the volume that holds the data.
pub const SOURCE_LABEL: &str = "cutover.source";

/// A volume that a process needs, and the path that it is mounted at.
pub struct RequiredVolume {
    pub name: String,
    pub path: String,
}

/// Whether Docker fills an empty volume from the image when it mounts it. Doing so also gives
/// the volume the owner that the folder has in the image.
#[derive(Clone, Copy, PartialEq)]
pub enum CopyUp {
    Enabled,
    Disabled,
}

/// The volumes of one app, in one namespace, on one machine.
pub struct Volumes<'a> {
    pub(super) docker: &'a Docker,
    pub(super) app: &'a App,
    /// See [`VolumeSpec::namespace`].
    namespace: Option<&'a str>,
}

impl<'a> Volumes<'a> {
    /// The volumes that the app's releases share.
    pub fn of_app(docker: &'a Docker, app: &'a App) -> Self {
        Self { docker, app, namespace: None }
    }

    /// The volumes in the namespace that `spec` uses.
    pub fn of_spec(docker: &'a Docker, spec: &'a ProcessSpec) -> Self {
        Self { docker, app: &spec.app, namespace: spec.volumes.namespace.as_deref() }
    }

    /// The value of the label `cutover.data`. It uses the app's name and not its id, so that an
    /// app that is removed and added again finds its data.
    fn data_owner(&self) -> String {
        format!("{}-{}", self.app.name, self.app.tenant_id.short())
    }

    /// Docker's name for the volume that the app calls `name`.
    pub(super) fn full_name(&self, name: &str) -> String {
        match self.namespace {
            Some(namespace) => format!("cutover-{}-{namespace}.{name}", self.data_owner()),
            None => format!("cutover-{}-{name}", self.data_owner()),
        }
    }

    /// Docker's name for the volume of an image's `VOLUME`. It contains dots, which no name in
    /// `service.volumes` does.
    pub fn name_for_path(&self, path: &str) -> String {
        let words: Vec<_> = path.split(|c: char| !c.is_ascii_alphanumeric()).skip(1).collect();
        let hash = hex::encode(&Sha256::digest(path)[..3]);
        self.full_name(&format!("image.{:.40}.{hash}", words.join("-")))
    }

    /// The name of the temporary container through which the volumes' files are accessed.
    pub(super) fn helper_name(&self) -> String {
        match self.namespace {
            Some(namespace) => format!("cutover-files-{}-{namespace}", self.app.unique_name()),
            None => format!("cutover-files-{}", self.app.unique_name()),
        }
    }

    /// The volumes that `spec` names, followed by those that the image declares.
    pub fn required(&self, spec: &VolumeSpec, image: &ImageSettings) -> Vec<RequiredVolume> {
        let named = spec.named.iter().map(|(name, path)| RequiredVolume {
            name: self.full_name(name),
            path: normal_path(path),
        });
        let declared = kept_paths(spec, image)
            .into_iter()
            .map(|path| RequiredVolume { name: self.name_for_path(&path), path });
        named.chain(declared).collect()
    }

    pub(super) async fn find(&self, name: &str) -> Result<Option<Volume>> {
        optional(self.docker.api.inspect_volume(name).await)
    }

    /// The volume that holds the data of `name`, or `None` if there is no volume of that name.
    async fn source_of(&self, name: &str) -> Result<Option<String>> {
        let volume = self.find(name).await?;
        Ok(volume.map(|mut volume| volume.labels.remove(SOURCE_LABEL).unwrap_or(volume.name)))
    }

    /// Creates a volume. With a `source`, it is an alias of that volume.
    pub(super) async fn create(&self, name: &str, source: Option<&str>) -> Result<()> {
        let owner = self.data_owner();
        let mut labels = vec![("data", owner.as_str())];
        labels.extend(source.map(|source| ("source", source)));
        self.docker.create_volume(name, &labels).await
    }

    pub async fn all_exist(&self, required: &[RequiredVolume]) -> Result<bool> {
        for volume in required {
            if self.find(&volume.name).await?.is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The containers of the replicas that use this namespace. Replicas use only the namespace
    /// `None`, so the list is empty for any other.
    pub(super) async fn replica_containers(&self) -> Result<Vec<ContainerSummary>> {
        if self.namespace.is_some() {
            return Ok(Vec::new());
        }
        let installation = self.docker.labels(&[]).remove(OWNER_LABEL);
        let mut containers = self.docker.containers_with("app", &self.app.name).await?;
        containers.retain(|container| {
            label(container, OWNER_LABEL) == installation.as_ref()
                && label(container, ROLE_LABEL).is_none()
        });
        Ok(containers)
    }

    /// The volume that the live release's instances have mounted at each path. Anonymous volumes
    /// whose data is not meant to be kept are left out.
    async fn live_mounts(&self, live: Option<&VolumeSpec>) -> Result<HashMap<String, String>> {
        let version = self.app.live_version().map(|version| version.to_string());
        let mut containers = self.replica_containers().await?;
        containers.retain(|container| {
            label(container, VERSION_LABEL) == version.as_ref()
                && label(container, NAMED_VOLUMES_LABEL).is_some()
        });
        let mut mounts: HashMap<_, _> = containers
            .into_iter()
            .flat_map(|container| container.mounts.unwrap_or_default())
            .filter_map(|mount| mount.destination.zip(mount.name))
            .collect();
        let is_ephemeral = |path: &String| {
            live.is_some_and(|live| live.ephemeral.iter().any(|own| normal_path(own) == *path))
        };
        mounts.retain(|path, volume| {
            volume.starts_with("cutover-") || !(is_ephemeral(path) || is_temporary(path))
        });
        Ok(mounts)
    }

    /// Creates the volumes that are missing. A folder keeps its data when `service.volumes` starts
    /// or stops naming a path that the image declares. `live` describes the live release's volumes.
    pub async fn create_missing(
        &self,
        required: &[RequiredVolume],
        live: Option<&VolumeSpec>,
        out: &dyn Output,
    ) -> Result<()> {
        let live_mounts = self.live_mounts(live).await?;
        let mut new_mounts = HashMap::new();
        for volume in required {
            let RequiredVolume { name, path } = volume;
            let mut source = self.source_of(name).await?;
            if source.is_none() {
                source = self.previous_data(volume, required, live, live_mounts.get(path)).await?;
                report_new_volume(path, source.as_deref(), &live_mounts, out);
                self.create(name, source.as_deref()).await?;
            }
            new_mounts.insert(path, source.unwrap_or(name.clone()));
        }
        for (path, volume) in &live_mounts {
            if new_mounts.get(path) != Some(volume) {
                out.say(&format!(
                    "warning: {path} no longer has the volume {volume}, which keeps what the live \
                     release has there"
                ));
            }
        }
        Ok(())
    }

    /// Finds the volume that has the data for a missing one. `mounted` is the volume that the
    /// live release has at the same path.
    async fn previous_data(
        &self,
        RequiredVolume { name, path }: &RequiredVolume,
        required: &[RequiredVolume],
        live: Option<&VolumeSpec>,
        mounted: Option<&String>,
    ) -> Result<Option<String>> {
        let declared = self.name_for_path(path);
        let live_name = live
            .into_iter()
            .flat_map(|live| &live.named)
            .find(|(_, live_path)| normal_path(live_path) == *path)
            .map(|(live_name, _)| self.full_name(live_name));
        let is_renamed = *name != declared && live_name.as_ref().is_some_and(|live| live != name);
        let previous = live_name.unwrap_or(declared);
        let has_moved = previous != *name && required.iter().any(|other| other.name == previous);
        if is_renamed || has_moved {
            return Ok(None);
        }
        // No container mounts an alias, so `docker volume prune` may have deleted it.
        Ok(self.source_of(&previous).await?.or(mounted.cloned()))
    }

    /// The mounts for the volumes, with aliases resolved.
    pub async fn mounts(&self, required: &[RequiredVolume], copy_up: CopyUp) -> Result<Vec<Mount>> {
        let mut mounts = Vec::new();
        for RequiredVolume { name, path } in required {
            let source = self.source_of(name).await?.unwrap_or(name.clone());
            mounts.push(self.mount(source, path, copy_up));
        }
        Ok(mounts)
    }

    pub(super) fn mount(&self, volume: String, path: &str, copy_up: CopyUp) -> Mount {
        // The labels are for a Swarm node that does not have the volume yet.
        let options = MountVolumeOptions {
            labels: Some(self.docker.labels(&[("data", &self.data_owner())])),
            no_copy: (copy_up == CopyUp::Disabled).then_some(true),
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

    /// Lists the app's volumes in all namespaces.
    pub(super) async fn list(&self) -> Result<Vec<Volume>> {
        let label = format!("cutover.data={}", self.data_owner());
        let options = ListVolumesOptions { filters: Some([("label".into(), vec![label])].into()) };
        let listed = self.docker.api.list_volumes(Some(options)).await.map_err(api_error)?;
        Ok(listed.volumes.unwrap_or_default())
    }

    pub(super) async fn remove(&self, name: &str) -> Result<()> {
        optional(self.docker.api.remove_volume(name, None::<RemoveVolumeOptions>).await)?;
        Ok(())
    }

    /// Deletes all of the app's data, in all namespaces.
    pub async fn purge(&self) -> Result<()> {
        for volume in self.list().await? {
            if let Some(source) = volume.labels.get(SOURCE_LABEL) {
                self.remove(source).await?;
            }
            self.remove(&volume.name).await?;
        }
        Ok(())
    }
}

/// Tells the user where the data of a new volume comes from, or which data the volume hides.
fn report_new_volume(
    path: &str,
    source: Option<&str>,
    live_mounts: &HashMap<String, String>,
    out: &dyn Output,
) {
    let enclosing = live_mounts.iter().find(|(outer, _)| Path::new(path).starts_with(outer));
    if let Some(source) = source {
        out.say(&format!("{path} keeps its data, which is in the volume {source}"));
    } else if let Some((outer, volume)) = enclosing
        && outer != path
    {
        out.say(&format!(
            "warning: {path} is a new volume, which hides any files that the volume {volume} has \
             there"
        ));
    }
}

pub fn label<'a>(container: &'a ContainerSummary, name: &str) -> Option<&'a String> {
    container.labels.as_ref()?.get(name)
}

/// The image's `VOLUME` paths that get a named volume because `spec` does not mention them.
pub fn kept_paths(spec: &VolumeSpec, image: &ImageSettings) -> Vec<String> {
    let mentioned: Vec<_> =
        spec.named.values().chain(&spec.ephemeral).map(|path| normal_path(path)).collect();
    let is_kept = |path: &&String| !mentioned.contains(path) && !is_temporary(path);
    image.volumes.iter().filter(is_kept).cloned().collect()
}

/// Whether a folder is for temporary files, such as sockets and PID files, which two instances
/// must not share.
pub fn is_temporary(path: &str) -> bool {
    let is_under = |folder: &str| Path::new(path).starts_with(folder);
    path == "/tmp" || is_under("/run") || is_under("/var/run")
}
