//! Moving an image from one Docker engine to another with no registry.
//!
//! `docker load` does not read a layer whose whole chain it already has, so those are left out of
//! the archive. That is no promise of the format's, so the whole archive is the fallback.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use bollard::errors::Error;
use bollard::models::ImageInspect;
use bollard::query_parameters::ListImagesOptions;
use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use futures_util::{Stream, StreamExt, TryStreamExt};
use serde::Deserialize;
use tokio::io::{AsyncWriteExt, DuplexStream};
use tokio_util::io::{ReaderStream, SyncIoBridge};

use super::{DaemonError, Docker, api_error, is_in_containerd, loopback_registry};
use crate::host::{Address, Output};

/// How many of the target's newest images are looked at for layers in common.
const CANDIDATES: usize = 24;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

/// Tells of an upload as it goes, but not too often.
pub struct UploadProgress<'a> {
    out: &'a dyn Output,
    to: &'a str,
    sent: u64,
    told: Instant,
}

impl<'a> UploadProgress<'a> {
    pub fn new(out: &'a dyn Output, to: &'a str) -> Self {
        Self { out, to, sent: 0, told: Instant::now() }
    }

    pub fn count(&mut self, bytes: usize) {
        self.sent += bytes as u64;
        if self.told.elapsed() > PROGRESS_INTERVAL {
            self.finish("so far");
        }
    }

    pub fn finish(&mut self, remark: &str) {
        self.told = Instant::now();
        self.out.say(&format!("sent {:.2} MB to {}, {remark}", self.sent as f64 / 1e6, self.to));
    }
}

/// Keeps a download in a file that has no name, and so cannot be left behind.
pub async fn spool(dir: &Path, download: impl Stream<Item = Result<Bytes, Error>>) -> Result<File> {
    let mut file = tokio::fs::File::from_std(tempfile::tempfile_in(dir)?);
    let mut download = std::pin::pin!(download);
    while let Some(chunk) = download.next().await {
        file.write_all(&chunk.map_err(api_error)?)
            .await
            .context("cannot keep the artifact for its upload")?;
    }
    file.flush().await?;
    let mut file = file.into_std().await;
    file.rewind()?;
    Ok(file)
}

fn layers(image: ImageInspect) -> Vec<String> {
    image.root_fs.and_then(|root| root.layers).unwrap_or_default()
}

/// Gives `to`, which is called `name`, the image `tag` of `from`.
pub async fn send(
    from: &Docker,
    to: &Docker,
    name: &str,
    tag: &str,
    spool_dir: &Path,
    out: &dyn Output,
) -> Result<()> {
    let sent = send_layers(from, to, name, tag, spool_dir, out).await;
    // A pull into the containerd store leaves out a layer that is there unpacked, from another archive.
    if sent.is_err() && matches!(from.lacks_layers(tag).await, Ok(true)) {
        return sent.context(format!(
            "Docker can run {tag} where it is, but lacks the archive of a layer to send: remove the \
             images that share its layers there, and pull or build it again"
        ));
    }
    sent
}

async fn send_layers(
    from: &Docker,
    to: &Docker,
    name: &str,
    tag: &str,
    spool_dir: &Path,
    out: &dyn Output,
) -> Result<()> {
    let image = from.image(tag).await?;
    let image = image
        .with_context(|| format!("the image {tag} has been removed: deploy its commit again"))?;
    let can_tap = from.host.is_local()
        && matches!(from.socket, Address::Unix(_))
        && !is_in_containerd(&image);
    let (id, wanted) = (image.id.clone().unwrap_or_default(), layers(image));
    let (mut shared, wants_blobs) = shared_layers(to, &wanted).await?;
    // The containerd store takes an archive that lacks layers only in the form that Docker writes from version 25.
    if wants_blobs && from.api.client_version().minor_version < 44 {
        shared = 0;
    }
    let attempt = async |skipped: usize, pack: Pack| {
        let mut meter = UploadProgress::new(out, name);
        let loaded = async {
            load(to, pack, &mut meter).await?;
            check(to, tag, &wanted).await
        };
        if let Err(error) = loaded.await {
            // The containerd store keeps the tag of an image that it could not unpack.
            if error.is::<DaemonError>() {
                to.untag(tag).await?;
            }
            return Err(error);
        }
        meter.finish(&format!("for {} of {} layers", wanted.len() - skipped, wanted.len()));
        anyhow::Ok(())
    };
    let mut skipped = shared;
    if can_tap && !wants_blobs {
        match loopback_registry::take(from, &id, tag, shared, spool_dir).await {
            Err(error) => out.say(&format!(
                "reading the whole image, as Docker gave no single layers ({error})"
            )),
            Ok(parts) => match attempt(shared, Box::new(|writer| parts.pack(writer))).await {
                Err(error) if shared > 0 && error.is::<DaemonError>() => {
                    out.say(&format!("{name} wants the whole image ({error})"));
                    skipped = 0;
                }
                done => return done,
            },
        }
    }
    let archive = spool(spool_dir, from.api.export_image(tag)).await?;
    loop {
        let archive = archive.try_clone()?;
        match attempt(skipped, Box::new(move |writer| repack(archive, skipped, writer))).await {
            Err(error) if skipped > 0 && error.is::<DaemonError>() => {
                out.say(&format!("{name} wants the whole image ({error})"))
            }
            done => return done,
        }
        skipped = 0;
    }
}

async fn check(docker: &Docker, tag: &str, wanted: &[String]) -> Result<()> {
    let image = docker.image(tag).await?.unwrap_or_default();
    let is_whole = docker.has_blobs(tag, &image).await? && layers(image) == wanted;
    ensure!(is_whole, DaemonError("the image did not arrive whole".into()));
    Ok(())
}

/// The length of the longest start of `wanted` that one of the engine's images has, and whether it keeps them in containerd.
async fn shared_layers(docker: &Docker, wanted: &[String]) -> Result<(usize, bool)> {
    let mut images =
        docker.api.list_images(Some(ListImagesOptions::default())).await.map_err(api_error)?;
    images.sort_by_key(|image| std::cmp::Reverse(image.created));
    let known = futures_util::future::try_join_all(
        images.iter().take(CANDIDATES).map(|image| docker.image(&image.id)),
    )
    .await?;
    let in_common =
        |image| layers(image).iter().zip(wanted).take_while(|(has, wants)| has == wants).count();
    let is_containerd = match known.iter().flatten().next() {
        Some(image) => is_in_containerd(image),
        None => docker
            .api
            .info()
            .await
            .map_err(api_error)?
            .driver_status
            .into_iter()
            .flatten()
            .flatten()
            .any(|word| word.starts_with("io.containerd.snapshotter")),
    };
    Ok((known.into_iter().flatten().map(in_common).max().unwrap_or(0), is_containerd))
}

/// Writes an archive for `docker load`.
type Pack = Box<dyn FnOnce(SyncIoBridge<DuplexStream>) -> Result<()> + Send>;

async fn load(docker: &Docker, pack: Pack, meter: &mut UploadProgress<'_>) -> Result<()> {
    let (reader, writer) = tokio::io::duplex(256 << 10);
    let writer = SyncIoBridge::new(writer);
    let packing = tokio::task::spawn_blocking(move || pack(writer));
    let (counts, mut counted) = tokio::sync::mpsc::unbounded_channel();
    let body = ReaderStream::with_capacity(reader, 64 << 10)
        .inspect_ok(move |chunk| counts.send(chunk.len()).unwrap_or(()));
    let upload = async {
        let request =
            http::Request::post("/images/load?quiet=1").header("content-type", "application/x-tar");
        let mut messages =
            std::pin::pin!(docker.messages(request, bollard::body_try_stream(body)).await?);
        while let Some(message) = messages.next().await {
            // The containerd store tells of a failed unpack in plain text, and then succeeds.
            if let Some(said) = message?.stream.filter(|said| said.starts_with("Error")) {
                bail!(DaemonError(said.trim().into()));
            }
        }
        Ok(())
    };
    let progress = async {
        while let Some(bytes) = counted.recv().await {
            meter.count(bytes);
        }
        Ok(())
    };
    tokio::try_join!(upload, progress)?;
    packing.await?
}

#[derive(Deserialize)]
struct Manifest {
    #[serde(rename = "Layers")]
    layers: Vec<PathBuf>,
}

/// Writes the archive again, compressed, without its first `skipped` layers.
fn repack(mut file: File, skipped: usize, writer: impl Write) -> Result<()> {
    let left_out = files_to_leave_out(&mut file, skipped)?;
    file.rewind()?;
    let mut packed = tar::Builder::new(GzEncoder::new(
        io::BufWriter::with_capacity(64 << 10, writer),
        Compression::fast(),
    ));
    for entry in tar::Archive::new(file).entries_with_seek()? {
        let entry = entry?;
        let (path, link, mut header) = (
            entry.path()?.into_owned(),
            entry.link_name()?.map(|link| link.into_owned()),
            entry.header().clone(),
        );
        match link {
            _ if left_out.contains(&path) => {}
            Some(link) => packed.append_link(&mut header, path, link)?,
            None => packed.append_data(&mut header, path, entry)?,
        }
    }
    Ok(packed.into_inner()?.finish()?.flush()?)
}

/// A layer that occurs twice is stored once: under one name, or with a symlink for the second.
fn files_to_leave_out(file: &mut (impl Read + Seek), skipped: usize) -> Result<HashSet<PathBuf>> {
    file.rewind()?;
    let (mut layers, mut links) = (Vec::new(), Vec::new());
    for entry in tar::Archive::new(file).entries_with_seek()? {
        let entry = entry?;
        let path = entry.path()?.into_owned();
        if let Some(target) = entry.link_name()? {
            links.push((path, target.strip_prefix("..").unwrap_or(&target).to_owned()));
        } else if path == Path::new("manifest.json") {
            layers = serde_json::from_reader::<_, Vec<Manifest>>(entry)?
                .pop()
                .context("the image has no manifest")?
                .layers;
        }
    }
    let mut needed = layers.split_off(skipped.min(layers.len()));
    needed.extend(
        links
            .into_iter()
            .filter(|(link, _)| needed.contains(link))
            .map(|(_, target)| target)
            .collect::<Vec<_>>(),
    );
    Ok(layers.into_iter().filter(|layer| !needed.contains(layer)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_layer_that_a_later_one_repeats_is_not_left_out() {
        let manifest = r#"[{"Layers": ["a/layer.tar", "b/layer.tar", "c/layer.tar", "d/layer.tar", "c/layer.tar"]}]"#;
        let mut archive = tar::Builder::new(Vec::new());
        let mut header = tar::Header::new_gnu();
        header.set_size(manifest.len() as u64);
        archive.append_data(&mut header, "manifest.json", manifest.as_bytes()).unwrap();
        header.set_size(0);
        header.set_entry_type(tar::EntryType::Symlink);
        archive.append_link(&mut header, "d/layer.tar", "../b/layer.tar").unwrap();
        let left_out =
            files_to_leave_out(&mut io::Cursor::new(archive.into_inner().unwrap()), 3).unwrap();
        assert_eq!(left_out, HashSet::from(["a/layer.tar".into()]));
    }
}
