//! The [`Host`] for the machine that Cutover runs on.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use async_trait::async_trait;
use futures_util::TryStreamExt;
use tokio::io::{AsyncReadExt, AsyncSeekExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::process::Command;
use tokio_util::io::ReaderStream;

use super::address::Address;
use super::disk;
use super::interface::{Connection, Host};
use super::stdio::{Chunk, Input, MAX_READ_BYTES, Sink};

/// The machine that Cutover runs on.
pub struct Local;

#[async_trait]
impl Host for Local {
    async fn connect(&self, address: &Address) -> io::Result<Box<dyn Connection>> {
        match address {
            Address::Tcp(name, port) => {
                let stream = TcpStream::connect((name.as_str(), *port)).await?;
                stream.set_nodelay(true)?;
                Ok(Box::new(stream))
            }
            Address::Unix(path) => {
                // A socket's path is limited to 108 bytes, so go through its folder's descriptor.
                let dir = File::open(path.parent().unwrap_or(path))?;
                let short = Path::new("/proc/self/fd").join(dir.as_raw_fd().to_string());
                let short = short.join(path.file_name().unwrap_or_default());
                Ok(Box::new(UnixStream::connect(short).await?))
            }
        }
    }

    async fn write_file(&self, path: &Path, content: &[u8], mode: u32) -> Result<()> {
        let target = path.to_owned();
        let content = content.to_owned();
        let write = move || {
            let dir = target.parent().unwrap_or(&target);
            std::fs::create_dir_all(dir)?;
            let mut file = tempfile::NamedTempFile::new_in(dir)?;
            file.write_all(&content)?;
            file.as_file().set_permissions(Permissions::from_mode(mode))?;
            file.as_file().sync_all()?;
            file.persist(&target)?;
            File::open(dir)?.sync_all()
        };
        let written = tokio::task::spawn_blocking(write).await?;
        written.with_context(|| format!("cannot write {}", path.display()))
    }

    async fn create_symlinks(&self, dir: &Path, links: &[(String, String)]) -> Result<()> {
        for (name, target) in links {
            let path = dir.join(name);
            if !tokio::fs::read_link(&path).await.is_ok_and(|known| known == Path::new(target)) {
                self.remove(&path).await?;
                tokio::fs::symlink(target, &path)
                    .await
                    .with_context(|| format!("cannot write {}", path.display()))?;
            }
        }
        Ok(())
    }

    async fn exec(&self, command: &[&str], mut input: Input<'_>, sink: &Sink) -> Result<i32> {
        let sudo: &[&str] = if self.is_root() { &[] } else { &["sudo", "-n", "--"] };
        let line = [sudo, command].concat();
        let (program, arguments) = line.split_first().context("the command is empty")?;
        let mut process = Command::new(program);
        process.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child =
            process.kill_on_drop(true).spawn().with_context(|| format!("cannot run {program}"))?;
        let (Some(mut stdin), Some(stdout), Some(stderr)) =
            (child.stdin.take(), child.stdout.take(), child.stderr.take())
        else {
            bail!("{program} has no pipes");
        };
        // The command need not read all of its input. Its exit code reports any failure.
        let feed = async move { anyhow::Ok(tokio::io::copy(&mut input, &mut stdin).await.ok()) };
        let forward_output = async {
            let out = ReaderStream::new(stdout).map_ok(Chunk::Out);
            let err = ReaderStream::new(stderr).map_ok(Chunk::Err);
            let mut chunks = futures_util::stream::select(out, err);
            while let Some(chunk) = chunks.try_next().await? {
                sink.send(chunk).await?;
            }
            Ok(())
        };
        tokio::try_join!(feed, forward_output)?;
        Ok(child.wait().await?.code().unwrap_or(128))
    }

    async fn read_from(&self, path: &Path, offset: u64) -> Result<Option<(u64, Vec<u8>)>> {
        let read = async {
            let mut file = tokio::fs::File::open(path).await?;
            let length = file.metadata().await?.len();
            file.seek(io::SeekFrom::Start(offset.min(length))).await?;
            let mut content = Vec::new();
            file.take(MAX_READ_BYTES as u64).read_to_end(&mut content).await?;
            io::Result::Ok((length, content))
        };
        match read.await {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some).with_context(|| format!("cannot read {}", path.display())),
        }
    }

    async fn truncate(&self, path: &Path) -> Result<()> {
        tokio::fs::File::create(path).await?;
        Ok(())
    }

    async fn remove(&self, path: &Path) -> Result<()> {
        let removed = if path.is_dir() {
            tokio::fs::remove_dir_all(path).await
        } else {
            tokio::fs::remove_file(path).await
        };
        match removed {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.with_context(|| format!("cannot remove {}", path.display())),
        }
    }

    async fn create_dir(&self, path: &Path, mode: u32) -> Result<()> {
        let create = async {
            tokio::fs::create_dir_all(path).await?;
            tokio::fs::set_permissions(path, Permissions::from_mode(mode)).await
        };
        create.await.with_context(|| format!("cannot create the folder {}", path.display()))
    }

    fn is_local(&self) -> bool {
        true
    }

    fn disconnect_count(&self) -> u64 {
        0
    }

    fn dedicated(&self) -> Arc<dyn Host> {
        Arc::new(Self)
    }

    /// Runs `df` without sudo, which a machine that only runs containers need not allow.
    async fn free_megabytes(&self) -> Result<u64> {
        let [program, arguments @ ..] = disk::DF_COMMAND;
        let output = Command::new(program).args(arguments).output().await?;
        disk::parse_free_megabytes(&output.stdout)
    }

    fn is_root(&self) -> bool {
        std::fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0)
    }
}
