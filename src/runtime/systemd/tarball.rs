//! Uploads a release's files from an image to a folder on the server.

use std::fs::File;
use std::io::{self, Seek};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, Result};
use flate2::Compression;
use flate2::write::GzEncoder;
use sha2::{Digest, Sha256};
use tar::EntryType;
use tokio_util::io::InspectReader;

use crate::host::docker::UploadProgress;
use crate::host::{Host, Output, script};

/// Unpacks `archive` on the server as the folder `target`, which appears atomically.
pub async fn upload(
    host: &dyn Host,
    server: &str,
    archive: File,
    spool: &Path,
    target: &str,
    out: &dyn Output,
) -> Result<()> {
    let packed = tempfile::tempfile_in(spool)?;
    let (packed, digest) = tokio::task::spawn_blocking(move || repack(archive, packed)).await??;
    let steps = r#"
        draft=$(mktemp -d "$1.draft.XXXXXX")
        trap 'rm -rf "$draft"' EXIT
        cat >"$draft/files.tgz"
        if [ "$(sha256sum <"$draft/files.tgz")" != "$2  -" ]; then
            echo "the upload arrived damaged" >&2
            exit 1
        fi
        mkdir -m 755 "$draft/files"
        tar -xzpf "$draft/files.tgz" -C "$draft/files" --no-same-owner
        sync -f "$draft"
        mv -T "$draft/files" "$1""#;
    let mut meter = UploadProgress::new(out, server);
    let input =
        InspectReader::new(tokio::fs::File::from_std(packed), |bytes| meter.count(bytes.len()));
    script(host, steps, &[target, &digest], input).await.context("cannot unpack the release")?;
    meter.finish("and verified it");
    Ok(())
}

/// Writes a compressed copy of `archive` to `packed`, and returns that file with its SHA-256.
///
/// Root unpacks the copy, so it has no devices, no set-uid bits, and nothing that others can write.
fn repack(archive: File, packed: File) -> Result<(File, String)> {
    let encoder = GzEncoder::new(io::BufWriter::new(packed), Compression::fast());
    let mut builder = tar::Builder::new(encoder);
    for entry in tar::Archive::new(archive).entries()? {
        let entry = entry?;
        let path = relative(&entry.path()?);
        let link = entry.link_name()?.map(|link| link.into_owned());
        let mut header = safe_header(&entry)?;
        if path.as_os_str().is_empty() {
            continue;
        }
        match (header.entry_type(), link) {
            (EntryType::Regular | EntryType::Directory, _) => {
                builder.append_data(&mut header, path, entry)?
            }
            (EntryType::Symlink, Some(link)) => builder.append_link(&mut header, path, link)?,
            (EntryType::Link, Some(link)) => {
                builder.append_link(&mut header, path, relative(&link))?
            }
            _ => {}
        }
    }
    let mut packed = builder.into_inner()?.finish()?.into_inner()?;
    let digest = sha256(&mut packed)?;
    Ok((packed, digest))
}

/// Drops the components of a path that could lead out of the target folder.
fn relative(path: &Path) -> PathBuf {
    path.components().filter(|part| matches!(part, Component::Normal(_))).collect()
}

/// A header for `entry` that makes it root's, and read-only for everyone else.
fn safe_header(entry: &tar::Entry<File>) -> Result<tar::Header> {
    let original = entry.header();
    let is_executable = original.entry_type().is_dir() || original.mode()? & 0o111 != 0;
    let mut header = tar::Header::new_gnu();
    header.set_entry_type(original.entry_type());
    header.set_mode(if is_executable { 0o755 } else { 0o644 });
    header.set_mtime(original.mtime()?);
    header.set_size(entry.size());
    header.set_uid(0);
    header.set_gid(0);
    Ok(header)
}

/// Hashes a whole file, and leaves its position at the start.
fn sha256(file: &mut File) -> Result<String> {
    file.rewind()?;
    let mut digest = Sha256::new();
    let mut buffer = vec![0; 64 << 10];
    while let length @ 1.. = io::Read::read(file, &mut buffer)? {
        digest.update(&buffer[..length]);
    }
    file.rewind()?;
    Ok(hex::encode(digest.finalize()))
}
