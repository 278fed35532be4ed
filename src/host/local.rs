//! The machine that Cutover runs on.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;
use tokio::net::{TcpStream, UnixStream};

use super::{Address, Connection, Host};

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
                // A socket's address holds only 108 bytes, so go through its open folder.
                let dir = File::open(path.parent().unwrap_or(path))?;
                let short = Path::new("/proc/self/fd").join(dir.as_raw_fd().to_string());
                let short = short.join(path.file_name().unwrap_or_default());
                Ok(Box::new(UnixStream::connect(short).await?))
            }
        }
    }

    async fn write_file(&self, path: &Path, content: &[u8], mode: u32) -> Result<()> {
        let (target, content) = (path.to_owned(), content.to_owned());
        let write = move || {
            let dir = target.parent().unwrap_or(&target);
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

    async fn read_file(&self, path: &Path) -> Result<Option<Vec<u8>>> {
        match tokio::fs::read(path).await {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            read => read.map(Some).with_context(|| format!("cannot read {}", path.display())),
        }
    }

    async fn create_dir(&self, path: &Path, mode: u32) -> Result<()> {
        let create = async {
            tokio::fs::create_dir_all(path).await?;
            tokio::fs::set_permissions(path, Permissions::from_mode(mode)).await
        };
        create.await.with_context(|| format!("cannot create the folder {}", path.display()))
    }

    fn docker_socket(&self) -> Result<Address> {
        match std::env::var("DOCKER_HOST").ok().filter(|host| !host.is_empty()) {
            Some(host) => host.parse().map_err(|mistake| anyhow!("DOCKER_HOST: {mistake}")),
            None => Ok(Address::Unix("/var/run/docker.sock".into())),
        }
    }

    fn is_root(&self) -> bool {
        std::fs::metadata("/proc/self").is_ok_and(|process| process.uid() == 0)
    }
}
