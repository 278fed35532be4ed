//! Copies a checkout into a job's container, and makes the job's folders writable.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use bollard::query_parameters::UploadToContainerOptions;
use tar::{EntryType, Header};
use tokio_util::io::{ReaderStream, SyncIoBridge};

use crate::host::docker::{Docker, api_error};
use crate::model::Timestamp;
use crate::runtime::builder::context::{self, Entry};
use crate::runtime::builder::ignore::Ignore;

/// Where the checkout is in the container.
pub const WORKSPACE: &str = "/workspace";
const UPLOAD_TIMEOUT: Duration = Duration::from_secs(3600);

/// The user that a job's image runs as. Uploaded files belong to root, so for any other user they
/// are made writable by everyone.
#[derive(Clone, Copy, PartialEq)]
pub enum User {
    Root,
    Other,
}

impl User {
    /// Parses an image's `USER` setting.
    pub fn parse(setting: &str) -> Self {
        match setting.split(':').next() {
            Some("" | "root" | "0") => Self::Root,
            _ => Self::Other,
        }
    }
}

/// Copies `checkout` to [`WORKSPACE`] in the container, and lets `user` write to the `caches`.
pub async fn upload(
    docker: &Docker,
    container: &str,
    checkout: Option<&Path>,
    caches: &[PathBuf],
    user: User,
) -> Result<()> {
    let mut folders = if user == User::Root { Vec::new() } else { caches.to_vec() };
    if checkout.is_some() {
        folders.push(WORKSPACE.into());
    }
    if folders.is_empty() {
        return Ok(());
    }
    let checkout = checkout.map(Path::to_owned);
    let (reader, writer) = tokio::io::duplex(256 << 10);
    let writer = SyncIoBridge::new(writer);
    let packed =
        tokio::task::spawn_blocking(move || pack(writer, &folders, checkout.as_deref(), user));
    let options = UploadToContainerOptions { path: "/".into(), ..Default::default() };
    let archive = bollard::body_try_stream(ReaderStream::with_capacity(reader, 64 << 10));
    let api = docker.api.clone().with_timeout(UPLOAD_TIMEOUT);
    api.upload_to_container(container, Some(options), archive).await.map_err(api_error)?;
    packed.await?.context("cannot copy the checkout")
}

/// Writes a tar archive of the empty `folders` and the checkout's files.
fn pack(
    writer: impl Write,
    folders: &[PathBuf],
    checkout: Option<&Path>,
    user: User,
) -> Result<()> {
    let mut archive = tar::Builder::new(writer);
    for folder in folders {
        let mut header = header(EntryType::Directory, 0o755, user);
        archive.append_data(&mut header, folder.strip_prefix("/")?, io::empty())?;
    }
    let entries = match checkout {
        Some(checkout) => context::list(checkout, &Ignore::default())?,
        None => Vec::new(),
    };
    for Entry { name, source, metadata } in entries {
        let path = Path::new(WORKSPACE).strip_prefix("/")?.join(name);
        let header_for = |kind| header(kind, metadata.mode(), user);
        if metadata.is_symlink() {
            archive.append_link(&mut header_for(EntryType::Symlink), path, source.read_link()?)?;
        } else if metadata.is_dir() {
            archive.append_data(&mut header_for(EntryType::Directory), path, io::empty())?;
        } else {
            let mut header = header_for(EntryType::Regular);
            header.set_size(metadata.len());
            archive.append_data(&mut header, path, File::open(source)?)?;
        }
    }
    Ok(archive.finish()?)
}

/// The header of an empty entry that belongs to root.
fn header(kind: EntryType, mode: u32, user: User) -> Header {
    let extra_permissions = if user == User::Root { 0 } else { 0o666 };
    let mut header = Header::new_gnu();
    header.set_entry_type(kind);
    header.set_mode((mode & 0o777) | extra_permissions);
    header.set_size(0);
    header.set_uid(0);
    header.set_gid(0);
    header.set_mtime(u64::try_from(Timestamp::now().0 / 1000).unwrap_or(0));
    header
}
