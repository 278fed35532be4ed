//! A managed Caddy: one that Cutover starts, under a supervisor that restarts it after a crash or
//! a reboot. The supervisor is Docker, or systemd on a host that has no Docker.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use async_trait::async_trait;
use serde_json::{Value, json};

use super::admin::{SOCKET_HOST, Snapshot};
use super::client::Client;
use super::lifecycle::Lifecycle;
use crate::host::retry::Retry;
use crate::host::{Address, Output};
use crate::model::Server;
use crate::router::interface::Certificates;

const ADMIN_SOCKET: &str = "admin.sock";
/// The configuration that Caddy starts with, until it has saved one that it can resume.
pub const INITIAL_CONFIG_FILE: &str = "first.json";
/// Caddy's heap is only a few megabytes. By default Go would collect garbage many times a second,
/// which takes an eighth of Caddy's time.
pub const GO_GC_SETTING: &str = "GOGC=300";
const START_TIMEOUT: Duration = Duration::from_secs(30);
const START_POLL_INTERVAL: Duration = Duration::from_millis(25);

/// What keeps a managed Caddy's process running.
#[async_trait]
pub trait Supervisor: Send + Sync {
    /// Installs and starts Caddy with its files in `dir`, replacing any earlier process.
    async fn start(&self, client: &Client, dir: &str, out: &dyn Output) -> Result<()>;

    /// Returns Caddy's last log lines if it is not running, and `None` if it is.
    async fn logs_if_stopped(&self, client: &Client) -> Result<Option<String>>;

    /// Stops Caddy and removes its container or unit. Its folder stays.
    async fn remove(&self, client: &Client) -> Result<()>;
}

pub struct Managed {
    /// The private folder that contains the admin socket, the certificates and the route folder.
    dir: String,
    supervisor: Box<dyn Supervisor>,
}

#[async_trait]
impl Lifecycle for Managed {
    fn admin_address(&self) -> Address {
        Address::Unix(Path::new(&self.dir).join(ADMIN_SOCKET))
    }

    /// A Caddy that runs but does not answer is not restarted, because it may still be serving.
    /// The exception is one whose folder is gone: its socket and its routes were in that folder,
    /// so it could never be configured again.
    async fn ensure_running(&self, client: &Client, out: &dyn Output) -> Result<Snapshot> {
        if let Ok(current) = client.admin.read_config().await {
            return Ok(current);
        }
        let server = &client.server.name;
        if self.supervisor.logs_if_stopped(client).await?.is_some() {
            out.say(&format!("starting Caddy on {server}"));
            self.supervisor.start(client, &self.dir, out).await?;
        } else if is_dir_missing(client).await? {
            out.say(&format!("starting Caddy on {server} again, because its folder is gone"));
            self.supervisor.start(client, &self.dir, out).await?;
        }
        self.wait_for_admin_api(client).await
    }

    async fn uninstall(&self, client: &Client, certificates: Certificates) -> Result<()> {
        self.supervisor.remove(client).await?;
        match certificates {
            Certificates::Keep => Ok(()),
            Certificates::Delete => client.host.remove(Path::new(&self.dir)).await,
        }
    }

    fn port_conflict_advice(&self) -> &'static str {
        "stop what listens there, choose another with --http-port or --https-port, or if it \
         is Caddy, use it with --caddy-admin localhost:2019"
    }
}

impl Managed {
    pub fn new(dir: &str, supervisor: impl Supervisor + 'static) -> Self {
        Self { dir: dir.into(), supervisor: Box::new(supervisor) }
    }

    async fn wait_for_admin_api(&self, client: &Client) -> Result<Snapshot> {
        let mut retry = Retry::every(START_POLL_INTERVAL).timeout(START_TIMEOUT);
        loop {
            let error = match client.admin.read_config().await {
                Ok(current) => return Ok(current),
                Err(error) => error,
            };
            if let Some(logs) = self.supervisor.logs_if_stopped(client).await? {
                bail!("Caddy exited during start-up: {}", logs.trim());
            }
            if retry.is_expired() {
                return Err(error);
            }
            retry.wait().await;
        }
    }
}

async fn is_dir_missing(client: &Client) -> Result<bool> {
    let path = Path::new(&client.server.route_dir).with_file_name(INITIAL_CONFIG_FILE);
    Ok(client.host.read_file(&path).await?.is_none())
}

/// Creates the folder `dir` with the initial configuration. Caddy sees it as `dir_in_caddy`.
pub async fn prepare_dir(client: &Client, dir: &str, dir_in_caddy: &str) -> Result<()> {
    // The folder is private, so the socket in it can be opened up for a Cutover that is not root.
    let mode = if client.host.is_root() || dir == dir_in_caddy { "" } else { "|0666" };
    let admin_address = format!("unix/{dir_in_caddy}/{ADMIN_SOCKET}{mode}");
    let config = initial_config(&client.server, &admin_address).to_string();
    client.create_route_dir().await?;
    let path = Path::new(dir).join(INITIAL_CONFIG_FILE);
    client.host.write_file(&path, config.as_bytes(), 0o644).await
}

/// The configuration of a managed Caddy before Cutover has added any routes.
pub fn initial_config(server: &Server, admin_address: &str) -> Value {
    json!({
        "admin": {"listen": admin_address, "origins": [SOCKET_HOST]},
        "apps": {
            "http": {"http_port": server.http_port, "https_port": server.https_port},
            // By default, a certificate is renewed up to ten minutes after it is due.
            "tls": {"automation": {"renew_interval": "5s"}},
            "pki": {"certificate_authorities": {"local": {"install_trust": false}}},
        },
    })
}

/// Adds advice to an error about getting Caddy's image.
pub fn image_error(error: anyhow::Error) -> anyhow::Error {
    anyhow!(
        "{error:#}; name a Caddy image that is available with --caddy-image, or use a running \
         Caddy with --caddy-admin"
    )
}
