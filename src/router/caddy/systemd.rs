//! Runs a managed Caddy as a systemd unit, on a host that has no Docker.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result};
use async_trait::async_trait;
use tokio::io::empty;

use super::client::Client;
use super::managed::{self, GO_GC_SETTING, INITIAL_CONFIG_FILE, Supervisor};
use super::names::process_name;
use crate::host::docker::Builder;
use crate::host::facts::{self, HostFacts};
use crate::host::{Output, script};
use crate::model::Server;

pub struct Unit {
    /// The image that Caddy's binary is extracted from.
    pub image: String,
    pub builder: Builder,
}

#[async_trait]
impl Supervisor for Unit {
    async fn start(&self, client: &Client, dir: &str, out: &dyn Output) -> Result<()> {
        managed::prepare_dir(client, dir, dir).await?;
        let binary = format!("{dir}/caddy");
        self.ensure_binary(client, &binary, out).await?;

        let unit = unit_file(&client.server, &binary, dir);
        let source = r#"umask 022
            cat >"/etc/systemd/system/$1.service"
            systemctl daemon-reload
            systemctl -q enable "$1"
            systemctl restart "$1"
            sync"#;
        script(&*client.host, source, &[&process_name(&client.server)], unit.as_bytes()).await?;
        Ok(())
    }

    async fn logs_if_stopped(&self, client: &Client) -> Result<Option<String>> {
        let source =
            r#"systemctl -q is-active "$1" || { echo; journalctl -q -o cat -n 5 -u "$1"; }"#;
        let logs = script(&*client.host, source, &[&process_name(&client.server)], empty()).await?;
        Ok((!logs.is_empty()).then(|| String::from_utf8_lossy(&logs).into()))
    }

    async fn remove(&self, client: &Client) -> Result<()> {
        let source = r#"unit=/etc/systemd/system/$1.service
            [ -e "$unit" ] || exit 0
            systemctl -q disable --now "$1"
            rm "$unit"
            systemctl daemon-reload"#;
        script(&*client.host, source, &[&process_name(&client.server)], empty()).await?;
        Ok(())
    }
}

impl Unit {
    /// Installs Caddy at `path` unless it is there. If the binary cannot be extracted from the
    /// image, one that is installed on the host is copied.
    async fn ensure_binary(&self, client: &Client, path: &str, out: &dyn Output) -> Result<()> {
        let host = &*client.host;
        if host.read_from(Path::new(path), u64::MAX).await?.is_some() {
            return Ok(());
        }
        match self.extract_binary(client, out).await {
            Ok(binary) => host.write_file(Path::new(path), &binary, 0o755).await,
            Err(error) => {
                let source = r#"cp "$(command -v caddy)" "$1""#;
                script(host, source, &[path], empty())
                    .await
                    .map_err(|_| managed::image_error(error))?;
                Ok(())
            }
        }
    }

    /// Caddy is a static binary, so the one in its image runs on any Linux.
    async fn extract_binary(&self, client: &Client, out: &dyn Output) -> Result<Vec<u8>> {
        let image = self.builder.docker().await?.ensure_image(&self.image, out).await?;
        let built_for = image.architecture.unwrap_or_default();
        let host = HostFacts::of(&*client.host).await?;
        facts::check_architecture(&built_for, &client.server.name, &host.architecture)?;
        let archive = self.builder.extract(&self.image, "/usr/bin/caddy").await?;
        tokio::task::spawn_blocking(move || read_first_entry(archive)).await?
    }
}

fn read_first_entry(archive: File) -> Result<Vec<u8>> {
    let mut archive = tar::Archive::new(archive);
    let mut entry = archive.entries()?.next().context("the image has no Caddy")??;
    let mut content = Vec::new();
    entry.read_to_end(&mut content)?;
    Ok(content)
}

fn unit_file(server: &Server, binary: &str, dir: &str) -> String {
    let user = server.ssh.as_ref().map_or("root", |login| &login.user);
    format!(
        "\
# Written by Cutover.
[Unit]
Description=Caddy, for Cutover's apps
After=network.target
StartLimitIntervalSec=0

[Service]
Type=exec
User={user}
ExecStart={binary} run --resume --config {dir}/{INITIAL_CONFIG_FILE}
Environment=XDG_CONFIG_HOME={dir}/config XDG_DATA_HOME={dir}/data {GO_GC_SETTING}
Restart=always
RestartSec=1
TimeoutStopSec=5
LimitNOFILE=1048576
AmbientCapabilities=CAP_NET_BIND_SERVICE
CapabilityBoundingSet=CAP_NET_BIND_SERVICE
NoNewPrivileges=yes
ProtectSystem=strict
ProtectHome=yes
PrivateTmp=yes
ReadWritePaths={dir}

[Install]
WantedBy=multi-user.target
"
    )
}
