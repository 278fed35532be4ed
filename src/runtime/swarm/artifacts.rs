//! Gets an image from the manager to the other nodes, through a registry or by uploading it.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use futures_util::FutureExt;
use futures_util::future::try_join_all;

use super::cluster::{POLL_INTERVAL, STOP_MARGIN, Swarm};
use super::members::{self, Member};
use crate::host::Output;
use crate::host::docker::{Builder, Docker};
use crate::host::retry::Retry;
use crate::model::{App, Artifact, Release, Service};
use crate::runtime::spec::ProcessSpec;
use crate::runtime::traits::Artifacts;

#[async_trait]
impl Artifacts for Swarm {
    async fn receive(
        &self,
        app: &App,
        artifact: &Artifact,
        service: &Service,
        out: &dyn Output,
    ) -> Result<()> {
        self.containers_on(&self.manager).receive(app, artifact, service, out).await?;
        self.distribute(app, &artifact.tag, out).await
    }

    /// A node that was down during the upload, or has joined since, can get a task at any time.
    async fn redistribute(&self, app: &App, release: &Release, out: &dyn Output) -> Result<()> {
        match self.settings.registry {
            Some(_) => Ok(()),
            None => self.receive(app, &release.artifact, &release.service, out).await,
        }
    }

    async fn artifacts(&self, app: &App) -> Result<Vec<String>> {
        let mut tags = Vec::new();
        for docker in self.reachable_nodes().await? {
            tags.extend(docker.tags_of(app).await?);
        }
        Ok(tags)
    }

    async fn discard(&self, _: &App, tag: &str) -> Result<()> {
        let retry = Retry::every(POLL_INTERVAL).timeout(STOP_MARGIN);
        for docker in self.reachable_nodes().await? {
            for name in self.name_in_registry(tag).iter().map(String::as_str).chain([tag]) {
                // Swarm removes a task's container a moment after the task has ended.
                retry.run(|| docker.untag(name), |_| true).await?;
            }
        }
        Ok(())
    }
}

impl Swarm {
    /// The artifact's name in the Swarm's registry, if the Swarm has one.
    fn name_in_registry(&self, tag: &str) -> Option<String> {
        self.settings.registry.as_ref().map(|registry| format!("{registry}/{tag}"))
    }

    /// Whether each node pulls the image of `spec`, as opposed to having it uploaded.
    pub(super) fn nodes_pull(&self, spec: &ProcessSpec) -> bool {
        spec.release.is_none() || self.settings.registry.is_some()
    }

    /// The reference by which the nodes find the image of `spec`. For an uploaded image that is
    /// its id, because Swarm would first try to pull a tag.
    pub(super) async fn image_reference(&self, spec: &ProcessSpec) -> Result<String> {
        if spec.release.is_none() {
            return Ok(spec.image.clone());
        }
        match self.name_in_registry(&spec.image) {
            Some(name) => Ok(name),
            None => self.id_on_manager(&spec.image).await,
        }
    }

    async fn id_on_manager(&self, tag: &str) -> Result<String> {
        let id = image_id(&self.manager, tag).await?;
        id.with_context(|| format!("the manager has no image {tag}"))
    }

    /// Makes an image that the manager has available to every node that accepts tasks.
    async fn distribute(&self, app: &App, tag: &str, out: &dyn Output) -> Result<()> {
        // An earlier version of Cutover could leave the manager with an image that lacks layers.
        if self.manager.lacks_layers(tag).await?
            && self.builder.docker().await?.image(tag).await?.is_some()
        {
            self.builder.send(tag, &self.manager, &self.server.name, out).await?;
        }
        if let Some(name) = self.name_in_registry(tag) {
            let mut manager = self.manager.clone();
            manager.registries = self.dependencies.registry_credentials(app).await?;
            out.say(&format!("pushing {name}"));
            return manager.push(tag, &name).await;
        }
        let id = &self.id_on_manager(tag).await?;
        let mut nodes = members::list(&self.manager).await?;
        nodes.retain(|node| node.is_ready && node.is_active && node.id != self.settings.manager);
        let uploads = nodes.iter().map(|node| async move {
            let uploaded = self.upload(node, tag, id, out).await;
            uploaded.with_context(|| format!("the Swarm node {}", node.name))
        });
        try_join_all(uploads).await?;
        Ok(())
    }

    /// Makes sure that `tag` names the image `id` on the node.
    async fn upload(&self, node: &Member, tag: &str, id: &str, out: &dyn Output) -> Result<()> {
        let docker = self.node_docker(&node.id).await?;
        if image_id(&docker, tag).await?.as_deref() == Some(id) {
            return Ok(());
        }
        self.upload_source(tag, id).await.send(tag, &docker, &node.name, out).await?;
        ensure!(
            image_id(&docker, tag).await?.as_deref() == Some(id),
            "it stores images in another way than the manager does: give both the same image \
             store and build on Docker 25 or later, or name an --image-registry"
        );
        Ok(())
    }

    /// The daemon to upload an image from. The builder is closer than the manager, but it may not
    /// be the one that built the manager's image.
    async fn upload_source(&self, tag: &str, id: &str) -> Builder {
        let on_builder = async { image_id(&self.builder.docker().await?, tag).await };
        if on_builder.await.is_ok_and(|found| found.as_deref() == Some(id)) {
            return self.builder.clone();
        }
        let manager = self.manager.clone();
        Builder {
            connect: Arc::new(move || std::future::ready(Ok(manager.clone())).boxed()),
            ..self.builder.clone()
        }
    }
}

async fn image_id(docker: &Docker, tag: &str) -> Result<Option<String>> {
    Ok(docker.image(tag).await?.and_then(|image| image.id))
}
