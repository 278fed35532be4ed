//! A handle to the builder's Docker daemon, which connects only when it is used.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use bollard::models::ContainerCreateBody;
use bollard::query_parameters::DownloadFromContainerOptions;
use futures_util::future::BoxFuture;

use super::archive;
use super::client::Docker;
use super::transfer::Transfer;
use crate::host::output::Output;

/// Connects to a Docker daemon when it is first called.
pub type Connector = Arc<dyn Fn() -> BoxFuture<'static, Result<Docker>> + Send + Sync>;

/// The Docker daemon that builds images, and that servers get them from.
#[derive(Clone)]
pub struct Builder {
    pub connect: Connector,
    /// A folder on Cutover's machine for temporary copies of artifacts during an upload.
    pub spool: PathBuf,
}

impl Builder {
    pub async fn docker(&self) -> Result<Docker> {
        (self.connect)().await
    }

    /// Copies the image to the daemon `to`, which is called `name` in the log.
    pub async fn send(&self, image: &str, to: &Docker, name: &str, out: &dyn Output) -> Result<()> {
        let from = self.docker().await?;
        Transfer { from: &from, to, to_name: name, tag: image, spool_dir: &self.spool, out }
            .run()
            .await
    }

    /// Returns a tar archive of `path` in the image.
    pub async fn extract(&self, image: &str, path: &str) -> Result<File> {
        let docker = self.docker().await?;
        let name = format!("cutover-extract-{}", uuid::Uuid::now_v7().simple());
        let body = ContainerCreateBody {
            image: Some(image.into()),
            entrypoint: Some(vec!["never-run".into()]),
            labels: Some(docker.labels(&[("role", "extract")])),
            ..Default::default()
        };
        let spool_dir = self.spool.clone();
        let options = DownloadFromContainerOptions { path: path.into() };
        // Spawned so that the container is removed even if the caller is cancelled.
        let extracted = tokio::spawn(async move {
            docker.create(&name, body).await?;
            let download = docker.api.download_from_container(&name, Some(options));
            let archive = archive::spool(&spool_dir, download).await;
            docker.remove(&name).await.and(archive)
        });
        extracted
            .await?
            .with_context(|| format!("cannot extract {} from {image}", path.trim_end_matches("/.")))
    }
}
