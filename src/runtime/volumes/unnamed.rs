//! Keeps the data of instances that Cutover's first release started. Those have an unnamed volume for
//! each `VOLUME` of their image, which Docker would delete with the container.

use std::collections::HashSet;

use anyhow::Result;

use super::{SOURCE_LABEL, Volumes, label};
use crate::host::Output;
use crate::runtime::container_files::{ContainerFiles, with_container};
use crate::runtime::image::normal_path;

/// On every container and service whose lasting data is all in named volumes.
pub const NAMED_LABEL: &str = "cutover.named-volumes";

/// What to do where a copy has been made before.
#[derive(Clone, Copy, PartialEq)]
pub enum Copying {
    Once,
    /// The copy was for a rollout that failed, and the live tasks have written more since.
    Anew,
}

struct Unnamed {
    volume: String,
    path: String,
    container: String,
    image: String,
}

impl Unnamed {
    /// Each instance had a volume of its own, and only one can have the folder's name.
    fn spare_name(&self, name: &str) -> String {
        format!("{name}.{:.12}", self.volume)
    }

    fn report_spare(&self, volume: &str, out: &dyn Output) {
        out.say(&format!(
            "warning: each instance had a {} of its own, and now they share one. \
             That of the container {:.12} is kept in the volume {volume}",
            self.path, self.container
        ));
    }
}

impl Volumes<'_> {
    /// The one whose data the app should go on with comes first: one that has files, of the live
    /// slot's first web instance.
    async fn unnamed(&self) -> Result<Vec<Unnamed>> {
        let mut containers = self.instances().await?;
        containers.retain(|container| label(container, NAMED_LABEL).is_none());
        let live = self.app.live_slot().map(|slot| slot.to_string()).unwrap_or_default();
        let mut ranked = Vec::new();
        for container in containers {
            // A Swarm's task has no seat, but its service's name ends with one.
            let service = label(&container, "com.docker.swarm.service.name");
            let seat = label(&container, "cutover.seat").or(service).cloned().unwrap_or_default();
            let has_ended = !container.status.as_deref().unwrap_or_default().starts_with("Up");
            let id = container.id.unwrap_or_default();
            for mount in container.mounts.into_iter().flatten() {
                let Some((volume, path)) = mount.name.zip(mount.destination) else { continue };
                if volume.starts_with("cutover-") {
                    continue;
                }
                let files = ContainerFiles { docker: self.docker, container: &id };
                let is_empty = !files.has_files(&path).await?;
                let rank = (is_empty, !seat.contains(&live), has_ended, seat.len(), seat.clone());
                let image = container.image_id.clone().unwrap_or_default();
                let path = normal_path(&path);
                ranked.push((rank, Unnamed { volume, path, container: id.clone(), image }));
            }
        }
        ranked.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(ranked.into_iter().map(|(_, unnamed)| unnamed).collect())
    }

    /// Gives each unnamed volume an alias, so that new instances mount the very same one.
    pub async fn alias_unnamed(&self, out: &dyn Output) -> Result<()> {
        let all = self.unnamed().await?;
        if all.is_empty() {
            return Ok(());
        }
        let aliases = self.list().await?;
        let aliased: HashSet<_> =
            aliases.iter().filter_map(|alias| alias.labels.get(SOURCE_LABEL)).collect();
        for unnamed in all.iter().filter(|unnamed| !aliased.contains(&unnamed.volume)) {
            let Unnamed { volume, path, .. } = unnamed;
            let mut name = self.name_for_path(path);
            if self.find(&name).await?.is_some() {
                name = unnamed.spare_name(&name);
                unnamed.report_spare(volume, out);
            } else {
                out.say(&format!("{path} keeps its data, which is in the volume {volume}"));
            }
            self.create(&name, Some(volume)).await?;
        }
        Ok(())
    }

    /// Copies each unnamed volume into a named one. This is for a Swarm, which deletes a task's
    /// unnamed volumes whatever Cutover does, and mounts one name on all of its machines.
    pub async fn copy_unnamed(&self, copying: Copying, out: &dyn Output) -> Result<()> {
        let all = self.unnamed().await?;
        // An empty volume, made last, tells a finished copy from one that was cut off.
        let finished = self.name("image.copied");
        let has_copy = self.find(&finished).await?.is_some();
        if all.is_empty() || (has_copy && copying == Copying::Once) {
            return Ok(());
        }
        self.remove(&finished).await?;
        let mut paths = HashSet::new();
        for unnamed in &all {
            let Unnamed { path, container, image, .. } = unnamed;
            let mut name = self.name_for_path(path);
            if paths.insert(path) {
                out.say(&format!(
                    "warning: {path} is copied into the volume {name}. What the old tasks write \
                     there from now until they stop is not carried over"
                ));
            } else {
                name = unnamed.spare_name(&name);
                unnamed.report_spare(&name, out);
            }
            if has_copy {
                self.remove(&name).await?;
            }
            self.create(&name, None).await?;
            let mounts = vec![self.mount(name, path, true)];
            with_container(self.docker, &self.helper_name(), image, mounts, async |files| {
                files.copy_from(container, path).await
            })
            .await?;
        }
        self.create(&finished, None).await
    }
}
