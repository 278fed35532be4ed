//! An app's volumes on a Swarm, where each machine has its own.

use anyhow::Result;

use super::Swarm;
use crate::host::Output;
use crate::model::{App, Release, Service};
use crate::runtime::image::ImageSettings;
use crate::runtime::volumes::{Copying, Volumes};

impl Swarm {
    pub(super) async fn copy_unnamed_volumes(
        &self,
        app: &App,
        copying: Copying,
        out: &dyn Output,
    ) -> Result<()> {
        let Some(copying) = self.copying_for(app, copying).await? else { return Ok(()) };
        for docker in &self.engines().await? {
            Volumes { docker, app }.copy_unnamed(copying, out).await?;
        }
        Ok(())
    }

    /// Makes the release's volumes on every machine that Cutover has a login to.
    pub(super) async fn make_volumes(
        &self,
        app: &App,
        release: &Release,
        live: Option<&Service>,
        out: &dyn Output,
    ) -> Result<()> {
        let tag = &release.artifact.tag;
        let Some(image) = ImageSettings::find(&self.manager, tag).await? else { return Ok(()) };
        let wanted = Volumes { docker: &self.manager, app }.wanted(&release.service, &image);
        // With a registry, an app that has no volumes needs no other machine than the manager.
        if wanted.is_empty() && live.is_none_or(|live| live.volumes.is_empty()) {
            return Ok(());
        }
        let engines = self.engines().await?;
        if !wanted.is_empty()
            && release.service.constraints.is_empty()
            && super::members::list(&self.manager).await?.len() > 1
        {
            out.say(
                "warning: each machine of a Swarm has its own volumes, so a task that moves finds \
                 other data: keep the app on one machine with `service.constraints`",
            );
        }
        for mut docker in engines {
            Volumes { docker: &docker, app }.create_missing(&wanted, live, out).await?;
            let Some(user) = image.user.as_ref().filter(|_| !wanted.is_empty()) else { continue };
            let name = self.image_name(tag).await?;
            if self.settings.registry.is_some() {
                docker.registries = self.surroundings.logins(app).await?;
                docker.ensure_image(&name, out).await?;
            }
            // A machine that takes no tasks is not sent the image.
            if docker.image(&name).await?.is_some() {
                Volumes { docker: &docker, app }.give_to(user, &name, &wanted, out).await?;
            }
        }
        Ok(())
    }
}
