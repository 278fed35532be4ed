//! Access to one server's Caddy: its admin API, its route folder and its probe route.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use http::Request;

use super::admin::{self, Admin};
use super::features::Features;
use super::names::{self, READ_TEST_FILE, REQUEST_LOG_FILE};
use super::overlay;
use crate::host::Host;
use crate::model::Server;

const READ_TEST_CONTENT: &str = "readable";

pub struct Client {
    pub host: Arc<dyn Host>,
    pub server: Server,
    pub admin: Admin,
}

impl Client {
    /// The path on the host of the file `name` in the route folder.
    pub fn path(&self, name: &str) -> PathBuf {
        Path::new(&self.server.route_dir).join(name)
    }

    /// Reads the file `name` in the route folder. Returns `None` if it does not exist.
    pub async fn read_file(&self, name: &str) -> Result<Option<Vec<u8>>> {
        self.host.read_file(&self.path(name)).await
    }

    /// Atomically replaces the file `name` in the route folder.
    pub async fn write_file(&self, name: &str, content: &str) -> Result<()> {
        self.host.write_file(&self.path(name), content.as_bytes(), 0o644).await
    }

    /// Removes the file `name` from the route folder, if it exists.
    pub async fn remove_file(&self, name: &str) -> Result<()> {
        self.host.remove(&self.path(name)).await
    }

    /// Creates the route folder, with an empty request log and the file for the read test.
    pub async fn create_route_dir(&self) -> Result<()> {
        let dir = Path::new(&self.server.route_dir);
        if Features::of(&self.server).has_private_dir {
            self.host.create_dir(dir.parent().unwrap_or(dir), 0o700).await?;
        }
        self.host.create_dir(dir, 0o755).await?;
        // Caddy may run as any user, and must be able to append to the log.
        self.host.write_file(&self.path(REQUEST_LOG_FILE), b"", 0o622).await?;
        self.write_file(READ_TEST_FILE, READ_TEST_CONTENT).await
    }

    /// Asks Caddy what it reads in the file `name` in the route folder.
    pub async fn probe(&self, name: &str) -> Result<String> {
        let request = Request::get(format!("/{name}"))
            .header("host", names::probe_host(&self.server))
            .body(Vec::new())?;
        let address = overlay::probe_address(&self.server);
        let response = admin::fetch(&*self.host, &address, request)
            .await
            .with_context(|| format!("Caddy does not answer on {address}"))?;
        Ok(String::from_utf8_lossy(response.body()).into())
    }

    /// Whether Caddy can read route files. A test is more reliable than Caddy's version number,
    /// because it also shows whether Caddy has permission to read the folder.
    pub async fn passes_read_test(&self) -> Result<bool> {
        Ok(self.probe(READ_TEST_FILE).await? == READ_TEST_CONTENT)
    }
}
