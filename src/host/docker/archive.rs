//! Tar archives from Docker: storing one in a temporary file, and leaving layers out of one.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use bollard::errors::Error;
use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use futures_util::{Stream, StreamExt};
use serde::Deserialize;
use tokio::io::AsyncWriteExt;

use super::errors::api_error;

/// Stores a download in a temporary file in `dir`. The file has no name, so it cannot be left
/// behind.
pub async fn spool(dir: &Path, download: impl Stream<Item = Result<Bytes, Error>>) -> Result<File> {
    let mut file = tokio::fs::File::from_std(tempfile::tempfile_in(dir)?);
    let mut download = std::pin::pin!(download);
    while let Some(chunk) = download.next().await {
        let chunk = chunk.map_err(api_error)?;
        file.write_all(&chunk).await.context("cannot write the artifact to a temporary file")?;
    }
    file.flush().await?;
    let mut file = file.into_std().await;
    file.rewind()?;
    Ok(file)
}

/// Writes a compressed copy of an image's archive, without its first `skipped` layers.
pub fn repack(mut file: File, skipped: usize, writer: impl Write) -> Result<()> {
    let omitted = files_to_omit(&mut file, skipped)?;
    file.rewind()?;
    let writer = io::BufWriter::with_capacity(64 << 10, writer);
    let mut packed = tar::Builder::new(GzEncoder::new(writer, Compression::fast()));
    for entry in tar::Archive::new(file).entries_with_seek()? {
        let entry = entry?;
        let path = entry.path()?.into_owned();
        let link = entry.link_name()?.map(|link| link.into_owned());
        let mut header = entry.header().clone();
        if omitted.contains(&path) {
            continue;
        }
        match link {
            Some(link) => packed.append_link(&mut header, path, link)?,
            None => packed.append_data(&mut header, path, entry)?,
        }
    }
    Ok(packed.into_inner()?.finish()?.flush()?)
}

#[derive(Deserialize)]
struct Manifest {
    #[serde(rename = "Layers")]
    layers: Vec<PathBuf>,
}

/// The files of the first `skipped` layers, except for those that a later layer needs. A layer that
/// occurs twice is stored once, either under one name or with a symlink for the second.
fn files_to_omit(file: &mut (impl Read + Seek), skipped: usize) -> Result<HashSet<PathBuf>> {
    file.rewind()?;
    let mut layers = Vec::new();
    let mut links = Vec::new();
    for entry in tar::Archive::new(file).entries_with_seek()? {
        let entry = entry?;
        let path = entry.path()?.into_owned();
        if let Some(target) = entry.link_name()? {
            links.push((path, target.strip_prefix("..").unwrap_or(&target).to_owned()));
        } else if path == Path::new("manifest.json") {
            let mut manifests: Vec<Manifest> = serde_json::from_reader(entry)?;
            layers = manifests.pop().context("the image has no manifest")?.layers;
        }
    }
    let mut needed = layers.split_off(skipped.min(layers.len()));
    links.retain(|(link, _)| needed.contains(link));
    needed.extend(links.into_iter().map(|(_, target)| target));
    Ok(layers.into_iter().filter(|layer| !needed.contains(layer)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_layer_that_a_later_one_repeats_is_not_omitted() {
        let manifest = r#"[{
            "Layers": ["a/layer.tar", "b/layer.tar", "c/layer.tar", "d/layer.tar", "c/layer.tar"]
        }]"#;
        let mut archive = tar::Builder::new(Vec::new());
        let mut header = tar::Header::new_gnu();
        header.set_size(manifest.len() as u64);
        archive.append_data(&mut header, "manifest.json", manifest.as_bytes()).unwrap();
        header.set_size(0);
        header.set_entry_type(tar::EntryType::Symlink);
        archive.append_link(&mut header, "d/layer.tar", "../b/layer.tar").unwrap();
        let omitted =
            files_to_omit(&mut io::Cursor::new(archive.into_inner().unwrap()), 3).unwrap();
        assert_eq!(omitted, HashSet::from(["a/layer.tar".into()]));
    }
}
