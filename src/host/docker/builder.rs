//! The engine that has the images, for those who may or may not turn out to need it.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use bollard::models::ContainerCreateBody;
use bollard::query_parameters::DownloadFromContainerOptions;
use futures_util::future::BoxFuture;

use super::{Docker, transfer};
use crate::host::Output;

/// Connects to an engine when it is first called.
pub type Connector = Arc<dyn Fn() -> BoxFuture<'static, Result<Docker>> + Send + Sync>;

#[derive(Clone)]
pub struct Builder {
    pub connect: Connector,
    /// A folder on Cutover's machine for artifacts on their way.
    pub spool: PathBuf,
}

impl Builder {
    pub async fn docker(&self) -> Result<Docker> {
        (self.connect)().await
    }

    /// Gives `to`, which is called `name`, the image.
    pub async fn send(&self, image: &str, to: &Docker, name: &str, out: &dyn Output) -> Result<()> {
        transfer::send(&self.docker().await?, to, name, image, &self.spool, out).await
    }

    /// A tar archive of `path` in the image.
    pub async fn extract(&self, image: &str, path: &str) -> Result<File> {
        let docker = self.docker().await?;
        let name = format!("cutover-extract-{}", uuid::Uuid::now_v7().simple());
        let body = ContainerCreateBody {
            image: Some(image.into()),
            entrypoint: Some(vec!["never-run".into()]),
            labels: Some(docker.labels(&[("role", "extract")])),
            ..Default::default()
        };
        let (spool, options) =
            (self.spool.clone(), DownloadFromContainerOptions { path: path.into() });
        // A task of its own, so that the container is removed even if the caller is cancelled.
        let extracted = tokio::spawn(async move {
            docker.create(&name, body).await?;
            let archive =
                transfer::spool(&spool, docker.api.download_from_container(&name, Some(options)))
                    .await;
            docker.remove(&name).await.and(archive)
        });
        extracted
            .await?
            .with_context(|| format!("cannot take {} out of {image}", path.trim_end_matches("/.")))
    }
}
