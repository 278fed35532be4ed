//! Copies an image from one Docker daemon to another, with no registry between them.
//!
//! `docker load` does not read a layer if it already has that layer and all those below it, so
//! such layers are left out of the archive. Docker does not promise this behaviour, so if the load
//! fails, the whole archive is sent.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use bollard::models::ImageInspect;
use bollard::query_parameters::ListImagesOptions;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt};
use tokio::io::DuplexStream;
use tokio_util::io::{ReaderStream, SyncIoBridge};

use super::client::Docker;
use super::errors::{DaemonError, api_error};
use super::images::is_in_containerd;
use super::progress::UploadProgress;
use super::{archive, loopback_registry};
use crate::host::address::Address;
use crate::host::output::Output;

/// How many of the destination's newest images are searched for shared layers.
const MAX_IMAGES_SEARCHED: usize = 24;

/// A function that writes an archive for `docker load`.
type WriteArchive = Box<dyn FnOnce(SyncIoBridge<DuplexStream>) -> Result<()> + Send>;

/// The copying of one image.
pub struct Transfer<'a> {
    pub from: &'a Docker,
    pub to: &'a Docker,
    /// The destination's name in the log.
    pub to_name: &'a str,
    pub tag: &'a str,
    /// A folder for temporary files.
    pub spool_dir: &'a Path,
    pub out: &'a dyn Output,
}

impl Transfer<'_> {
    pub async fn run(&self) -> Result<()> {
        let tag = self.tag;
        let sent = self.send_missing_layers().await;
        // A pull into the containerd store skips the blob of a layer that it has already unpacked
        // from another archive.
        if sent.is_err() && matches!(self.from.lacks_layers(tag).await, Ok(true)) {
            return sent.context(format!(
                "Docker can run {tag} where it is, but lacks the archive of a layer to send: \
                 remove the images that share its layers there, and pull or build it again"
            ));
        }
        sent
    }

    async fn send_missing_layers(&self) -> Result<()> {
        let Self { from, to, tag, spool_dir, out, .. } = *self;
        let image = from.image(tag).await?;
        let image = image.with_context(|| {
            format!("the image {tag} has been removed: deploy its commit again")
        })?;
        let can_export_layers = from.host.is_local()
            && matches!(from.socket, Address::Unix(_))
            && !is_in_containerd(&image);
        let id = image.id.clone().unwrap_or_default();
        let layers = layers_of(&image);

        let Destination { shared_layers, uses_containerd } =
            inspect_destination(to, layers).await?;
        // The containerd store accepts an archive that lacks layers only in the format that Docker
        // has written since version 25.
        let must_send_all = uses_containerd && from.api.client_version().minor_version < 44;
        let mut skipped = if must_send_all { 0 } else { shared_layers };

        if can_export_layers && !uses_containerd {
            match loopback_registry::export(from, &id, tag, skipped, spool_dir).await {
                Ok(image) => {
                    let sent = self.upload(layers, skipped, Box::new(|to| image.pack(to))).await;
                    if !self.needs_whole_image(&sent, skipped) {
                        return sent;
                    }
                    skipped = 0;
                }
                Err(error) => out.say(&format!(
                    "reading the whole image, as Docker did not export single layers ({error})"
                )),
            }
        }
        self.send_saved_image(layers, skipped).await
    }

    /// Sends the output of `docker save` without its first `skipped` layers, and again with all of
    /// them if the destination rejects that.
    async fn send_saved_image(&self, layers: &[String], skipped: usize) -> Result<()> {
        let saved = archive::spool(self.spool_dir, self.from.api.export_image(self.tag)).await?;
        let repack = |skipped: usize| -> Result<WriteArchive> {
            let saved = saved.try_clone()?;
            Ok(Box::new(move |writer| archive::repack(saved, skipped, writer)))
        };
        let sent = self.upload(layers, skipped, repack(skipped)?).await;
        if !self.needs_whole_image(&sent, skipped) {
            return sent;
        }
        self.upload(layers, 0, repack(0)?).await
    }

    /// Whether the destination has rejected an archive that lacked layers. If so, this logs why.
    fn needs_whole_image(&self, sent: &Result<()>, skipped: usize) -> bool {
        match sent {
            Err(error) if skipped > 0 && error.is::<DaemonError>() => {
                self.out.say(&format!("{} wants the whole image ({error})", self.to_name));
                true
            }
            _ => false,
        }
    }

    /// Loads one archive into the destination, and verifies that the image then has all `layers`.
    async fn upload(&self, layers: &[String], skipped: usize, write: WriteArchive) -> Result<()> {
        let mut progress = UploadProgress::new(self.out, self.to_name);
        let loaded = async {
            load(self.to, write, &mut progress).await?;
            verify(self.to, self.tag, layers).await
        };
        if let Err(error) = loaded.await {
            // The containerd store keeps the tag of an image that it could not unpack.
            if error.is::<DaemonError>() {
                self.to.untag(self.tag).await?;
            }
            return Err(error);
        }
        progress.finish(&format!("for {} of {} layers", layers.len() - skipped, layers.len()));
        Ok(())
    }
}

/// The digests of an image's layers, from the bottom up.
fn layers_of(image: &ImageInspect) -> &[String] {
    image.root_fs.as_ref().and_then(|root| root.layers.as_deref()).unwrap_or_default()
}

struct Destination {
    /// How many of the image's layers, from the bottom up, one of the daemon's images also has.
    shared_layers: usize,
    uses_containerd: bool,
}

async fn inspect_destination(docker: &Docker, layers: &[String]) -> Result<Destination> {
    let mut listed =
        docker.api.list_images(Some(ListImagesOptions::default())).await.map_err(api_error)?;
    listed.sort_by_key(|image| std::cmp::Reverse(image.created));
    let newest = listed.iter().take(MAX_IMAGES_SEARCHED).map(|image| docker.image(&image.id));
    let images: Vec<_> = try_join_all(newest).await?.into_iter().flatten().collect();

    let uses_containerd = match images.first() {
        Some(image) => is_in_containerd(image),
        None => {
            let status = docker.api.info().await.map_err(api_error)?.driver_status;
            let mut words = status.into_iter().flatten().flatten();
            words.any(|word| word.starts_with("io.containerd.snapshotter"))
        }
    };
    let shared = |image| layers_of(image).iter().zip(layers).take_while(|(a, b)| a == b).count();
    Ok(Destination { shared_layers: images.iter().map(shared).max().unwrap_or(0), uses_containerd })
}

/// Streams an archive into `docker load`.
async fn load(
    docker: &Docker,
    write: WriteArchive,
    progress: &mut UploadProgress<'_>,
) -> Result<()> {
    let (reader, writer) = tokio::io::duplex(256 << 10);
    let writer = SyncIoBridge::new(writer);
    let writing = tokio::task::spawn_blocking(move || write(writer));
    let (size_sender, mut sizes) = tokio::sync::mpsc::unbounded_channel();
    let body = ReaderStream::with_capacity(reader, 64 << 10)
        .inspect_ok(move |chunk| size_sender.send(chunk.len()).unwrap_or(()));
    let upload = async {
        let request =
            http::Request::post("/images/load?quiet=1").header("content-type", "application/x-tar");
        let mut messages =
            std::pin::pin!(docker.messages(request, bollard::body_try_stream(body)).await?);
        while let Some(message) = messages.next().await {
            // The containerd store reports a failed unpack as plain text, and then succeeds.
            if let Some(text) = message?.stream.filter(|text| text.starts_with("Error")) {
                bail!(DaemonError(text.trim().into()));
            }
        }
        Ok(())
    };
    let report_progress = async {
        while let Some(bytes) = sizes.recv().await {
            progress.count(bytes);
        }
        Ok(())
    };
    tokio::try_join!(upload, report_progress)?;
    writing.await?
}

async fn verify(docker: &Docker, tag: &str, layers: &[String]) -> Result<()> {
    let image = docker.image(tag).await?.unwrap_or_default();
    let is_complete = docker.has_blobs(tag, &image).await? && layers_of(&image) == layers;
    ensure!(is_complete, DaemonError("the image is incomplete after the upload".into()));
    Ok(())
}
