//! Reads and writes a container's files through Docker, so that its image needs no tools.

use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use bollard::errors::Error;
use bollard::models::{ContainerCreateBody, HostConfig, Mount};
use bollard::query_parameters::{
    ContainerArchiveInfoOptions, DownloadFromContainerOptions, UploadToContainerOptions,
};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt};

use super::shell::SHELL;
use crate::host::docker::{Docker, api_error, optional};

/// This is enough for a password file, or for the first entries of a folder.
const MAX_READ_BYTES: usize = 256 << 10;
const COPY_TIMEOUT: Duration = Duration::from_secs(3600);

/// The files of one container, which need not be running.
pub struct ContainerFiles<'a> {
    pub docker: &'a Docker,
    pub container: &'a str,
}

/// Runs `work` on a container of `image` that is never started, and then removes the container.
pub async fn with_container<T>(
    docker: &Docker,
    name: &str,
    image: &str,
    mounts: Vec<Mount>,
    work: impl AsyncFnOnce(ContainerFiles<'_>) -> Result<T>,
) -> Result<T> {
    let body = ContainerCreateBody {
        image: Some(image.into()),
        entrypoint: Some(vec!["never-started".into()]),
        labels: Some(docker.labels(&[("role", "files")])),
        host_config: Some(HostConfig { mounts: Some(mounts), ..Default::default() }),
        ..Default::default()
    };
    docker.create(name, body).await?;
    let result = work(ContainerFiles { docker, container: name }).await;
    docker.remove(name).await.and(result)
}

impl ContainerFiles<'_> {
    pub async fn has_shell(&self) -> Result<bool> {
        let options = ContainerArchiveInfoOptions { path: SHELL.into() };
        let info = self.docker.api.get_container_archive_info(self.container, Some(options));
        Ok(optional(info.await)?.is_some())
    }

    fn archive(&self, path: &str) -> impl Stream<Item = Result<Bytes, Error>> + use<> {
        let options = DownloadFromContainerOptions { path: path.into() };
        self.docker.api.download_from_container(self.container, Some(options))
    }

    /// Reads the first entries of the archive of `path`, starting with `path` itself. The list is
    /// empty if the path does not exist.
    pub async fn first_entries(&self, path: &str) -> Result<Vec<(tar::Header, Vec<u8>)>> {
        let mut chunks = std::pin::pin!(self.archive(path));
        let mut start = Vec::new();
        while start.len() < MAX_READ_BYTES
            && let Some(chunk) = chunks.next().await
        {
            start.extend(optional(chunk)?.unwrap_or_default());
        }
        let mut archive = tar::Archive::new(start.as_slice());
        let read = |mut entry: tar::Entry<&[u8]>| {
            let mut content = Vec::new();
            // The last entry may be cut off.
            entry.read_to_end(&mut content).ok();
            (entry.header().clone(), content)
        };
        Ok(archive.entries()?.map_while(io::Result::ok).map(read).collect())
    }

    /// Reads a text file, following one symbolic link. A missing file reads as empty.
    pub async fn read_text(&self, path: &str) -> Result<String> {
        let mut entries = self.first_entries(path).await?;
        if let Some((header, _)) = entries.first()
            && let Some(target) = header.link_name()?
        {
            let target = Path::new(split(path).0).join(target);
            entries = self.first_entries(&target.to_string_lossy()).await?;
        }
        Ok(entries
            .first()
            .map(|(_, bytes)| String::from_utf8_lossy(bytes).into())
            .unwrap_or_default())
    }

    /// Whether the folder at `path` has anything in it.
    pub async fn has_files(&self, path: &str) -> Result<bool> {
        Ok(self.first_entries(path).await?.len() > 1)
    }

    pub async fn belongs_to_root(&self, path: &str) -> Result<bool> {
        let entries = self.first_entries(path).await?;
        Ok(entries.first().is_some_and(|(header, _)| header.uid().is_ok_and(|user| user == 0)))
    }

    /// Gives the folder at `path` the owner and mode in `header`.
    pub async fn set_owner(&self, path: &str, mut header: tar::Header) -> Result<()> {
        let (parent, name) = split(path);
        let mut archive = tar::Builder::new(Vec::new());
        archive.append_data(&mut header, name, io::empty())?;
        let bytes = Bytes::from(archive.into_inner()?);
        self.extract(parent, futures_util::stream::iter([Ok(bytes)])).await
    }

    /// Copies the folder at `path` from another container, with its files' owners.
    pub async fn copy_from(&self, container: &str, path: &str) -> Result<()> {
        // On one SSH connection, a download that waits for the upload would block the upload.
        let docker = &self.docker.dedicated()?;
        let archive = ContainerFiles { docker, container }.archive(path);
        self.extract(split(path).0, archive.map_err(io::Error::other)).await
    }

    async fn extract(
        &self,
        folder: &str,
        archive: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> Result<()> {
        let options = UploadToContainerOptions { path: folder.into(), ..Default::default() };
        let api = self.docker.api.clone().with_timeout(COPY_TIMEOUT);
        let body = bollard::body_try_stream(archive);
        api.upload_to_container(self.container, Some(options), body).await.map_err(api_error)
    }
}

/// Splits an absolute path into its parent folder and its last component.
fn split(path: &str) -> (&str, &str) {
    match path.rsplit_once('/') {
        Some(("", name)) => ("/", name),
        Some(parts) => parts,
        None => ("/", path),
    }
}
