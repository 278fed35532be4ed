//! The [`Host`] trait.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use async_trait::async_trait;
use tokio::io::{AsyncRead, AsyncWrite, empty};

use super::address::Address;
use super::disk;
use super::stdio::{Input, Sink, collect};

/// A machine on which Cutover runs commands, edits files and opens sockets.
#[async_trait]
pub trait Host: Send + Sync {
    /// Opens a connection from the host, so that its loopback addresses can be reached.
    async fn connect(&self, address: &Address) -> io::Result<Box<dyn Connection>>;

    /// Runs a command as root, through sudo if necessary, and returns its exit code.
    async fn exec(&self, command: &[&str], input: Input<'_>, sink: &Sink) -> Result<i32>;

    /// Replaces the file atomically and durably. Its folder is created if it is missing.
    async fn write_file(&self, path: &Path, content: &[u8], mode: u32) -> Result<()>;

    /// Returns the file's length, and up to [`MAX_READ_BYTES`](super::stdio::MAX_READ_BYTES) of its
    /// content from `offset`. Returns `None` if the file does not exist.
    async fn read_from(&self, path: &Path, offset: u64) -> Result<Option<(u64, Vec<u8>)>>;

    /// Empties the file in place, so that another process can go on appending to it.
    async fn truncate(&self, path: &Path) -> Result<()>;

    /// Creates the folder, owned by Cutover's user, and its parents. Only the folder gets `mode`.
    async fn create_dir(&self, path: &Path, mode: u32) -> Result<()>;

    /// Removes the file or the whole folder, if it exists.
    async fn remove(&self, path: &Path) -> Result<()>;

    /// Creates symlinks in `dir`, each given as its name and its target. A symlink that is already
    /// correct is left alone.
    async fn create_symlinks(&self, dir: &Path, links: &[(String, String)]) -> Result<()>;

    /// Whether Cutover is root on the host, and so can open sockets that root owns.
    fn is_root(&self) -> bool;

    /// Whether the host is the machine that this process runs on, with the same loopback.
    fn is_local(&self) -> bool {
        false
    }

    /// How many connections to the host have ended so far.
    fn disconnect_count(&self) -> u64;

    /// Shortens the backoff after a refused login, because a user is waiting for the host.
    fn retry_login(&self) {}

    /// The same host over a connection of its own. Use it for a stream that lasts long or is read
    /// slowly, and must not block other work.
    fn dedicated(&self) -> Arc<dyn Host>;

    /// Reads a file from its start, as [`Self::read_from`] does.
    async fn read_file(&self, path: &Path) -> Result<Option<Vec<u8>>> {
        Ok(self.read_from(path, 0).await?.map(|(_, content)| content))
    }

    /// The free disk space under /var/lib, where Docker keeps its images.
    async fn free_megabytes(&self) -> Result<u64> {
        let df = |sink| async move { self.exec(&disk::DF_COMMAND, Box::new(empty()), &sink).await };
        let (code, report, _) = collect(df).await;
        code?;
        disk::parse_free_megabytes(&report)
    }

    /// Whether anything accepts connections on this loopback port.
    async fn is_listening(&self, port: u16) -> bool {
        self.connect(&Address::loopback(port)).await.is_ok()
    }
}

/// An open socket, or a tunnel to one.
pub trait Connection: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Connection for T {}
