//! Keeps the data of instances that the first version of Cutover started. Those have an anonymous
//! volume for each `VOLUME` of their image, which Docker would delete with the container.

use std::collections::HashSet;

use anyhow::Result;

use super::named::{CopyUp, SOURCE_LABEL, Volumes, label};
use crate::host::Output;
use crate::runtime::container_files::{ContainerFiles, with_container};
use crate::runtime::image::normal_path;
use crate::runtime::labels::{NAME_LABEL, NAMED_VOLUMES_LABEL};

/// What to do if the anonymous volumes have been copied before.
#[derive(Clone, Copy, PartialEq)]
pub enum CopyMode {
    /// Keep the earlier copy.
    IfMissing,
    /// Copy again: the earlier copy was for a failed rollout, and the live data has changed since.
    Replace,
}

struct AnonymousVolume {
    volume: String,
    path: String,
    container: String,
    image: String,
}

impl AnonymousVolume {
    /// The name for this volume if another has taken `name`. Each instance had a volume of its
    /// own at the path, and only one of them can be named after it.
    fn duplicate_name(&self, name: &str) -> String {
        format!("{name}.{:.12}", self.volume)
    }

    fn report_duplicate(&self, volume: &str, out: &dyn Output) {
        out.say(&format!(
            "warning: each instance had a {} of its own, and now they share one. \
             The data of the container {:.12} is kept in the volume {volume}",
            self.path, self.container
        ));
    }
}

impl Volumes<'_> {
    /// Lists the anonymous volumes of the app's replicas. The one that the app should continue
    /// with comes first: one that has files, from the first web instance of the live slot.
    async fn anonymous(&self) -> Result<Vec<AnonymousVolume>> {
        let mut containers = self.replica_containers().await?;
        containers.retain(|container| label(container, NAMED_VOLUMES_LABEL).is_none());
        let live = self.app.live_slot().map(|slot| slot.to_string()).unwrap_or_default();
        let mut ranked = Vec::new();
        for container in containers {
            // A Swarm task has no name label, but the name of its service contains the slot.
            let service = label(&container, "com.docker.swarm.service.name");
            let name = label(&container, NAME_LABEL).or(service).cloned().unwrap_or_default();
            let has_ended = !container.status.as_deref().unwrap_or_default().starts_with("Up");
            let id = container.id.unwrap_or_default();
            for mount in container.mounts.into_iter().flatten() {
                let Some((volume, path)) = mount.name.zip(mount.destination) else { continue };
                if volume.starts_with("cutover-") {
                    continue;
                }
                let files = ContainerFiles { docker: self.docker, container: &id };
                let is_empty = !files.has_files(&path).await?;
                let rank = (is_empty, !name.contains(&live), has_ended, name.len(), name.clone());
                let image = container.image_id.clone().unwrap_or_default();
                let path = normal_path(&path);
                ranked.push((rank, AnonymousVolume { volume, path, container: id.clone(), image }));
            }
        }
        ranked.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(ranked.into_iter().map(|(_, volume)| volume).collect())
    }

    /// Gives each anonymous volume an alias, so that new instances mount that same volume.
    pub async fn alias_anonymous(&self, out: &dyn Output) -> Result<()> {
        let all = self.anonymous().await?;
        if all.is_empty() {
            return Ok(());
        }
        let aliases = self.list().await?;
        let aliased: HashSet<_> =
            aliases.iter().filter_map(|alias| alias.labels.get(SOURCE_LABEL)).collect();
        for anonymous in all.iter().filter(|anonymous| !aliased.contains(&anonymous.volume)) {
            let AnonymousVolume { volume, path, .. } = anonymous;
            let mut name = self.name_for_path(path);
            if self.find(&name).await?.is_some() {
                name = anonymous.duplicate_name(&name);
                anonymous.report_duplicate(volume, out);
            } else {
                out.say(&format!("{path} keeps its data, which is in the volume {volume}"));
            }
            self.create(&name, Some(volume)).await?;
        }
        Ok(())
    }

    /// Copies each anonymous volume into a named one. An alias does not work on a Swarm, which
    /// always deletes a task's anonymous volumes, and mounts the same name on all of its nodes.
    pub async fn copy_anonymous(&self, mode: CopyMode, out: &dyn Output) -> Result<()> {
        let all = self.anonymous().await?;
        // This empty volume is created last, to tell a finished copy from an interrupted one.
        let marker = self.full_name("image.copied");
        let has_copy = self.find(&marker).await?.is_some();
        if all.is_empty() || (has_copy && mode == CopyMode::IfMissing) {
            return Ok(());
        }
        self.remove(&marker).await?;
        let mut paths = HashSet::new();
        for anonymous in &all {
            let AnonymousVolume { path, container, image, .. } = anonymous;
            let mut name = self.name_for_path(path);
            if paths.insert(path) {
                out.say(&format!(
                    "warning: {path} is copied into the volume {name}. What the old tasks write \
                     there from now until they stop is not carried over"
                ));
            } else {
                name = anonymous.duplicate_name(&name);
                anonymous.report_duplicate(&name, out);
            }
            if has_copy {
                self.remove(&name).await?;
            }
            self.create(&name, None).await?;
            let mounts = vec![self.mount(name, path, CopyUp::Disabled)];
            with_container(self.docker, &self.helper_name(), image, mounts, async |files| {
                files.copy_from(container, path).await
            })
            .await?;
        }
        self.create(&marker, None).await
    }
}
