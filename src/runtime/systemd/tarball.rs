//! A release's files on their way from an image to a folder on the server.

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

/// Unpacks `archive` as the folder `target`, which appears whole or not at all.
pub async fn deliver(
    host: &dyn Host,
    name: &str,
    archive: File,
    spool: &Path,
    target: &str,
    out: &dyn Output,
) -> Result<()> {
    let packed = tempfile::tempfile_in(spool)?;
    let (packed, digest) = tokio::task::spawn_blocking(move || repack(archive, packed)).await??;
    let steps = r#"draft=$(mktemp -d "$1.draft.XXXXXX"); trap 'rm -rf "$draft"' EXIT
        cat >"$draft/files.tgz"
        [ "$(sha256sum <"$draft/files.tgz")" = "$2  -" ] || { echo "the upload arrived damaged" >&2; exit 1; }
        mkdir -m 755 "$draft/files"
        tar -xzpf "$draft/files.tgz" -C "$draft/files" --no-same-owner
        sync -f "$draft"
        mv -T "$draft/files" "$1""#;
    let mut meter = UploadProgress::new(out, name);
    let input =
        InspectReader::new(tokio::fs::File::from_std(packed), |bytes| meter.count(bytes.len()));
    script(host, steps, &[target, &digest], input).await.context("cannot unpack the release")?;
    meter.finish("and verified it");
    Ok(())
}

/// Root unpacks the result, so it has no device, no set-uid bit, and nothing that others can write.
/// Returns it with its SHA-256.
fn repack(archive: File, packed: File) -> Result<(File, String)> {
    let inner = |path: &Path| {
        path.components().filter(|part| matches!(part, Component::Normal(_))).collect::<PathBuf>()
    };
    let mut builder =
        tar::Builder::new(GzEncoder::new(io::BufWriter::new(packed), Compression::fast()));
    for entry in tar::Archive::new(archive).entries()? {
        let entry = entry?;
        let (path, link, kind) = (
            inner(&entry.path()?),
            entry.link_name()?.map(|link| link.into_owned()),
            entry.header().entry_type(),
        );
        let mut header = tar::Header::new_gnu();
        header.set_entry_type(kind);
        header.set_mode(if kind.is_dir() || entry.header().mode()? & 0o111 != 0 {
            0o755
        } else {
            0o644
        });
        header.set_mtime(entry.header().mtime()?);
        header.set_size(entry.size());
        header.set_uid(0);
        header.set_gid(0);
        match (kind, link) {
            _ if path.as_os_str().is_empty() => {}
            (EntryType::Regular | EntryType::Directory, _) => {
                builder.append_data(&mut header, path, entry)?
            }
            (EntryType::Symlink, Some(link)) => builder.append_link(&mut header, path, link)?,
            (EntryType::Link, Some(link)) => {
                builder.append_link(&mut header, path, inner(&link))?
            }
            _ => {}
        }
    }
    let mut packed = builder.into_inner()?.finish()?.into_inner()?;
    packed.rewind()?;
    let mut digest = Sha256::new();
    let mut buffer = vec![0; 64 << 10];
    while let length @ 1.. = io::Read::read(&mut packed, &mut buffer)? {
        digest.update(&buffer[..length]);
    }
    packed.rewind()?;
    Ok((packed, hex::encode(digest.finalize())))
}
