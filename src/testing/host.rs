//! An in-memory host, on which each running instance answers HTTP requests.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use async_trait::async_trait;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Fake, unsupported};
use crate::host::{Address, Connection, Host, Input, Sink};

#[async_trait]
impl Host for Fake {
    async fn connect(&self, address: &Address) -> io::Result<Box<dyn Connection>> {
        let world = self.world();
        let listener =
            world.instances.values().find(|(port, _)| *address == Address::loopback(*port));
        let (_, version) = listener.ok_or(io::ErrorKind::ConnectionRefused)?;
        let status = if world.unhealthy_version == Some(*version) {
            "500 Internal Server Error"
        } else {
            "200 OK"
        };
        let (client, mut server) = tokio::io::duplex(4096);
        tokio::spawn(async move {
            server.read_u8().await?;
            server
                .write_all(format!("HTTP/1.1 {status}\r\ncontent-length: 0\r\n\r\n").as_bytes())
                .await?;
            server.read_to_end(&mut Vec::new()).await
        });
        Ok(Box::new(client))
    }

    async fn exec(&self, _: &[&str], _: Input<'_>, _: &Sink) -> Result<i32> {
        unsupported()
    }

    async fn create_symlinks(&self, _: &Path, _: &[(String, String)]) -> Result<()> {
        unsupported()
    }

    async fn write_file(&self, _: &Path, _: &[u8], _: u32) -> Result<()> {
        unsupported()
    }

    async fn read_from(&self, _: &Path, _: u64) -> Result<Option<(u64, Vec<u8>)>> {
        unsupported()
    }

    async fn truncate(&self, _: &Path) -> Result<()> {
        unsupported()
    }

    async fn create_dir(&self, _: &Path, _: u32) -> Result<()> {
        unsupported()
    }

    async fn remove(&self, _: &Path) -> Result<()> {
        unsupported()
    }

    async fn free_megabytes(&self) -> Result<u64> {
        Ok(10_000)
    }

    fn is_root(&self) -> bool {
        true
    }

    fn disconnect_count(&self) -> u64 {
        0
    }

    fn dedicated(&self) -> Arc<dyn Host> {
        Arc::new(self.clone())
    }
}
