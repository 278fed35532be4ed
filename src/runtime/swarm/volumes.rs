//! An app's volumes on a Swarm, where each node has its own.

use anyhow::Result;
use async_trait::async_trait;
use bollard::models::Service;

use super::cluster::Swarm;
use super::{members, services};
use crate::host::Output;
use crate::model::App;
use crate::runtime::image::ImageSettings;
use crate::runtime::labels::NAMED_VOLUMES_LABEL;
use crate::runtime::names::ProcessName;
use crate::runtime::spec::{ProcessSpec, VolumeSpec};
use crate::runtime::traits::{DataPolicy, Storage};
use crate::runtime::volumes::{CopyMode, Volumes};

#[async_trait]
impl Storage for Swarm {
    async fn prepare_volumes(
        &self,
        spec: &ProcessSpec,
        live: Option<&VolumeSpec>,
        out: &dyn Output,
    ) -> Result<()> {
        self.copy_anonymous_volumes(&spec.app, CopyMode::Replace, out).await?;
        self.create_volumes(spec, live, out).await
    }

    async fn remove_app(&self, app: &App, data: DataPolicy) -> Result<()> {
        for docker in self.reachable_nodes().await? {
            self.containers_on(&docker).remove_app(app, data).await?;
        }
        Ok(())
    }
}

impl Swarm {
    /// Copies the app's data into named volumes, if it is still in anonymous ones.
    pub(super) async fn copy_anonymous_volumes(
        &self,
        app: &App,
        mode: CopyMode,
        out: &dyn Output,
    ) -> Result<()> {
        let is_live = |service: &Service| {
            let names = services::replica_names(service);
            let mut seats = names.iter().filter_map(ProcessName::seat);
            seats.any(|seat| Some(seat.slot) == app.live_slot())
        };
        let (named, anonymous): (Vec<_>, Vec<_>) = self
            .services_of(app)
            .await?
            .into_iter()
            .partition(|service| services::label(service, NAMED_VOLUMES_LABEL).is_some());
        if anonymous.is_empty() || named.iter().any(is_live) {
            return Ok(());
        }
        // An earlier copy is replaced only while the live tasks are known not to be using it.
        let mode = if anonymous.iter().any(is_live) { mode } else { CopyMode::IfMissing };
        for docker in &self.reachable_nodes().await? {
            Volumes::of_app(docker, app).copy_anonymous(mode, out).await?;
        }
        Ok(())
    }

    /// Creates the volumes of `spec` on every node that Cutover can log in to.
    pub(super) async fn create_volumes(
        &self,
        spec: &ProcessSpec,
        live: Option<&VolumeSpec>,
        out: &dyn Output,
    ) -> Result<()> {
        let Some(image) = ImageSettings::find(&self.manager, &spec.image).await? else {
            return Ok(());
        };
        let required = Volumes::of_spec(&self.manager, spec).required(&spec.volumes, &image);
        // With a registry, an app that has no volumes needs no login to any other node.
        if required.is_empty() && live.is_none_or(|live| live.named.is_empty()) {
            return Ok(());
        }
        let nodes = self.reachable_nodes().await?;
        if !required.is_empty()
            && spec.constraints.is_empty()
            && members::list(&self.manager).await?.len() > 1
        {
            out.say(
                "warning: each machine of a Swarm has its own volumes, so a task that moves finds \
                 other data: keep the app on one machine with `service.constraints`",
            );
        }
        for mut docker in nodes {
            Volumes::of_spec(&docker, spec).create_missing(&required, live, out).await?;
            if let Some(user) = &image.user
                && !required.is_empty()
            {
                let name = self.image_reference(spec).await?;
                if self.nodes_pull(spec) {
                    docker.registries = self.dependencies.registry_credentials(&spec.app).await?;
                    docker.ensure_image(&name, out).await?;
                }
                // The image is not uploaded to a node that accepts no tasks.
                if docker.image(&name).await?.is_some() {
                    Volumes::of_spec(&docker, spec).set_owner(user, &name, &required, out).await?;
                }
            }
        }
        Ok(())
    }
}
