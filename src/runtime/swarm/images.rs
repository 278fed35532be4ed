//! Getting an image from the manager to the other machines: through a registry, or by upload.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use futures_util::FutureExt;
use futures_util::future::try_join_all;

use super::Swarm;
use super::members::{self, Member};
use crate::host::Output;
use crate::host::docker::{Builder, Docker};
use crate::model::{App, Artifact};

impl Swarm {
    pub(super) async fn engine_on(&self, node: &str) -> Result<Docker> {
        if node == self.settings.manager {
            return Ok(self.manager.clone());
        }
        let peer = self.settings.peers.get(node).with_context(|| {
            format!(
                "Cutover has no login to that machine: run `cutover server set {} --accept-nodes`",
                self.server.name
            )
        })?;
        self.surroundings.engine_of(&self.server, peer).await
    }

    /// Those that are up and that Cutover has a login to, the manager last.
    pub(super) async fn engines(&self) -> Result<Vec<Docker>> {
        let mut engines = Vec::new();
        for member in members::list(&self.manager).await? {
            if member.is_ready && self.settings.peers.contains_key(&member.id) {
                engines.push(self.engine_on(&member.id).await?);
            }
        }
        engines.push(self.manager.clone());
        Ok(engines)
    }

    pub(super) fn in_registry(&self, tag: &str) -> Option<String> {
        self.settings.registry.as_ref().map(|registry| format!("{registry}/{tag}"))
    }

    /// What a service calls the image. With no registry that is its id: a tag, Swarm would first try to pull.
    pub(super) async fn image_name(&self, tag: &str) -> Result<String> {
        match self.in_registry(tag) {
            Some(name) => Ok(name),
            None => image_id(&self.manager, tag)
                .await?
                .with_context(|| format!("the manager has no image {tag}")),
        }
    }

    pub(super) async fn spread(
        &self,
        app: &App,
        Artifact { tag, .. }: &Artifact,
        out: &dyn Output,
    ) -> Result<()> {
        // An earlier version of Cutover could leave the manager with such an image.
        if self.manager.lacks_layers(tag).await?
            && self.builder.docker().await?.image(tag).await?.is_some()
        {
            self.builder.send(tag, &self.manager, &self.server.name, out).await?;
        }
        if let Some(name) = self.in_registry(tag) {
            let mut manager = self.manager.clone();
            manager.registries = self.surroundings.logins(app).await?;
            out.say(&format!("pushing {name}"));
            return manager.push(tag, &name).await;
        }
        let wanted = self.image_name(tag).await?;
        let upload = async |member: &Member| {
            let docker = self.engine_on(&member.id).await?;
            if image_id(&docker, tag).await?.as_ref() != Some(&wanted) {
                self.source_of(tag, &wanted).await.send(tag, &docker, &member.name, out).await?;
            }
            ensure!(
                image_id(&docker, tag).await?.as_ref() == Some(&wanted),
                "it stores images in another way than the manager does: give both the same image store and build on Docker 25 or later, or name an --image-registry"
            );
            Ok(())
        };
        let members = members::list(&self.manager).await?;
        let takers = members.iter().filter(|member| {
            member.is_ready && member.is_active && member.id != self.settings.manager
        });
        let named = |member| async move {
            upload(member).await.with_context(|| format!("the Swarm node {}", member.name))
        };
        try_join_all(takers.map(named)).await.map(drop)
    }

    /// The builder is nearer, but it may not be the one that built the manager's image.
    async fn source_of(&self, tag: &str, id: &str) -> Builder {
        let at_builder = async { image_id(&self.builder.docker().await?, tag).await };
        if at_builder.await.is_ok_and(|found| found.as_deref() == Some(id)) {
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
