//! The Caddy that Cutover starts, and that comes back by itself: a container on the host's
//! network or on a Swarm's overlay, or on a host with no Docker, a systemd unit.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bollard::models::{
    ContainerCreateBody, HostConfig, Mount, MountType, NetworkCreateRequest, PortBinding,
};
use serde_json::{Value, json};

use super::Caddy;
use super::admin::SOCKET_HOST;
use crate::host::docker::{self, Docker, api_error, optional};
use crate::host::facts::{self, HostFacts};
use crate::host::retry::Retry;
use crate::host::{Output, script};
use crate::model::{self, Server};

pub const SOCKET: &str = "admin.sock";
const FIRST: &str = "first.json";
/// Where the container sees its folder.
pub const INSIDE: &str = "/cutover";
/// Caddy holds a few megabytes, so Go would collect garbage many times a second, for an eighth of its time.
const COLLECT_LESS: &str = "GOGC=300";
const START_TIME: Duration = Duration::from_secs(30);
const LEAVING_TIME: Duration = Duration::from_secs(30);
const ADVICE: &str = "name a Caddy image that is here with --caddy-image, or join a running Caddy with --caddy-admin";

fn name(server: &Server) -> String {
    format!("cutover-caddy-{}-{}", server.name, server.entity.id.short())
}

/// The route folder by the name that Caddy has for it.
pub fn route_dir(server: &Server) -> String {
    match server.caddy {
        model::Caddy::Container { .. } => format!("{INSIDE}/routes"),
        _ => server.route_dir.clone(),
    }
}

pub fn port_is_busy(server: &Server, port: u16) -> String {
    let join = if server.has_external_caddy() {
        ""
    } else {
        ", or if it is Caddy, join it with --caddy-admin localhost:2019"
    };
    format!(
        "port {port} on {} is in use: stop what listens there, choose another with --http-port or --https-port{join}",
        server.name
    )
}

/// Writes the configuration that is used until Caddy has saved one to resume. Caddy knows `dir` as `inside`.
async fn prepare(caddy: &Caddy, dir: &str, inside: &str) -> Result<()> {
    // The folder is private, so the socket in it can be opened up for a Cutover that is not root.
    let mode = if caddy.host.is_root() || dir == inside { "" } else { "|0666" };
    let config = json!({
        "admin": {"listen": format!("unix/{inside}/{SOCKET}{mode}"), "origins": [SOCKET_HOST]},
        "apps": {
            "http": {"http_port": caddy.server.http_port, "https_port": caddy.server.https_port},
            // So that a certificate is renewed when it is due, and not up to ten minutes later.
            "tls": {"automation": {"renew_interval": "5s"}},
            "pki": {"certificate_authorities": {"local": {"install_trust": false}}},
        },
    });
    caddy.make_folder().await?;
    caddy.host.write_file(&Path::new(dir).join(FIRST), config.to_string().as_bytes(), 0o644).await
}

/// Starts Caddy unless it is running, and returns its configuration once it answers. One that
/// runs but does not answer is left alone, as it may well be serving, unless its folder is gone:
/// its socket and its routes were in there, so it could never be told anything again.
pub async fn start(caddy: &Caddy, out: &dyn Output) -> Result<(Value, Option<String>)> {
    let is_down = last_words(caddy).await?.is_some();
    if is_down || has_lost_folder(caddy).await? {
        let why = if is_down { "" } else { " anew, as its folder is gone" };
        out.say(&format!("starting Caddy on {}{why}", caddy.server.name));
        match &caddy.server.caddy {
            model::Caddy::Container { image, dir } => {
                start_container(caddy, image, dir, out).await?
            }
            model::Caddy::Unit { image, dir } => start_unit(caddy, image, dir, out).await?,
            model::Caddy::External { .. } => {}
        }
    }
    let mut retry = Retry::every(Duration::from_millis(25)).timeout(START_TIME);
    loop {
        let silence = match caddy.admin.config().await {
            Ok(config) => return Ok(config),
            Err(silence) => silence,
        };
        if let Some(words) = last_words(caddy).await? {
            bail!("Caddy stopped as it started: {}", words.trim());
        } else if retry.is_expired() {
            return Err(silence);
        }
        retry.wait().await;
    }
}

async fn has_lost_folder(caddy: &Caddy) -> Result<bool> {
    let first = Path::new(&caddy.server.route_dir).with_file_name(FIRST);
    Ok(caddy.host.read_file(&first).await?.is_none())
}

/// The end of Caddy's output, if it is not running.
async fn last_words(caddy: &Caddy) -> Result<Option<String>> {
    let name = name(&caddy.server);
    if let model::Caddy::Unit { .. } = caddy.server.caddy {
        let steps =
            r#"systemctl -q is-active "$1" || { echo; journalctl -q -o cat -n 5 -u "$1"; }"#;
        let said = script(&*caddy.host, steps, &[&name], &[][..]).await?;
        return Ok((!said.is_empty()).then(|| String::from_utf8_lossy(&said).into()));
    }
    let docker = (caddy.docker)().await?;
    let is_up = docker
        .container(&name)
        .await?
        .is_some_and(|container| docker::exit_code(&container).is_none());
    Ok(if is_up { None } else { Some(docker.last_output(&name, 3).await) })
}

async fn start_container(caddy: &Caddy, image: &str, dir: &str, out: &dyn Output) -> Result<()> {
    let (docker, server) = ((caddy.docker)().await?, &caddy.server);
    let at_builder = async { caddy.builder.docker().await.ok()?.image(image).await.ok()? };
    if docker.image(image).await?.is_none()
        && at_builder
            .await
            .is_some_and(|found| found.architecture.as_ref() == Some(&docker.architecture))
    {
        caddy.builder.send(image, &docker, &server.name, out).await?;
    }
    docker.ensure_image(image, out).await.map_err(|error| anyhow!("{error:#}; {ADVICE}"))?;
    prepare(caddy, dir, INSIDE).await?;
    let folder = Mount {
        typ: Some(MountType::BIND),
        source: Some(dir.into()),
        target: Some(INSIDE.into()),
        ..Default::default()
    };
    let mut body = ContainerCreateBody {
        image: Some(image.into()),
        entrypoint: Some(vec!["caddy".into()]),
        cmd: Some(
            ["run", "--resume", "--config", &format!("{INSIDE}/{FIRST}")].map(String::from).into(),
        ),
        env: Some(vec![
            format!("XDG_CONFIG_HOME={INSIDE}/config"),
            format!("XDG_DATA_HOME={INSIDE}/data"),
            COLLECT_LESS.into(),
        ]),
        labels: Some(docker.labels(&[("server", &server.name)])),
        host_config: Some(HostConfig {
            network_mode: Some("host".into()),
            // Under the daemon's `userns-remap` it could have neither that network nor its folder.
            userns_mode: Some("host".into()),
            mounts: Some(vec![folder]),
            restart_policy: docker::restart_unless_stopped(),
            log_config: docker.log_config(),
            ..Default::default()
        }),
        ..Default::default()
    };
    if server.swarm.is_some() {
        join_overlay(&docker, server, &mut body).await?;
    }
    docker.create(&name(server), body).await?;
    docker
        .start(&name(server))
        .await
        .with_context(|| format!("cannot start `caddy` in the image {image}"))
}

/// Makes the network if it is missing. The public ports are published on the manager alone.
async fn join_overlay(
    docker: &Docker,
    server: &Server,
    body: &mut ContainerCreateBody,
) -> Result<()> {
    if optional(docker.api.inspect_network(&server.overlay(), None).await)?.is_none() {
        let network = NetworkCreateRequest {
            name: server.overlay(),
            driver: Some("overlay".into()),
            attachable: Some(true),
            labels: Some(docker.labels(&[("server", &server.name)])),
            ..Default::default()
        };
        docker.api.create_network(network).await.map_err(api_error)?;
    }
    let ports = [(server.http_port, "tcp"), (server.https_port, "tcp"), (server.https_port, "udp")];
    let bindings = ports.map(|(port, protocol)| {
        (
            format!("{port}/{protocol}"),
            Some(vec![PortBinding { host_ip: None, host_port: Some(port.to_string()) }]),
        )
    });
    body.exposed_ports = Some(bindings.iter().map(|(port, _)| port.clone()).collect());
    let host = body.host_config.get_or_insert_default();
    (host.network_mode, host.port_bindings) = (Some(server.overlay()), Some(bindings.into()));
    Ok(())
}

/// Swarm refuses for a moment after the last container has left. Once it has agreed, the manager's
/// own copy of the network stays for another moment, and no request can remove that.
async fn remove_overlay(docker: &Docker, server: &Server) -> Result<()> {
    let name = server.overlay();
    let mut retry = Retry::every(Duration::from_millis(100)).timeout(LEAVING_TIME);
    loop {
        let removed = optional(docker.api.remove_network(&name).await);
        if optional(docker.api.inspect_network(&name, None).await)?.is_none() {
            return Ok(());
        } else if retry.is_expired() {
            removed?;
            bail!("Docker still has the network {name}: remove the containers that are on it");
        }
        retry.wait().await;
    }
}

async fn start_unit(caddy: &Caddy, image: &str, dir: &str, out: &dyn Output) -> Result<()> {
    let (host, server) = (&*caddy.host, &caddy.server);
    prepare(caddy, dir, dir).await?;
    let binary = format!("{dir}/caddy");
    if host.read_from(Path::new(&binary), u64::MAX).await?.is_none() {
        match binary_in(caddy, image, out).await {
            Ok(content) => host.write_file(Path::new(&binary), &content, 0o755).await?,
            Err(error) => {
                let installed =
                    script(host, r#"cp "$(command -v caddy)" "$1""#, &[&binary], &[][..]).await;
                installed.map_err(|_| anyhow!("{error:#}; {ADVICE}"))?;
            }
        }
    }
    let unit = format!(
        "# Written by Cutover.\n[Unit]\nDescription=Caddy, for Cutover's apps\nAfter=network.target\nStartLimitIntervalSec=0\n\n\
         [Service]\nType=exec\nUser={}\nExecStart={binary} run --resume --config {dir}/{FIRST}\n\
         Environment=XDG_CONFIG_HOME={dir}/config XDG_DATA_HOME={dir}/data {COLLECT_LESS}\nRestart=always\nRestartSec=1\n\
         TimeoutStopSec=5\nLimitNOFILE=1048576\nAmbientCapabilities=CAP_NET_BIND_SERVICE\n\
         CapabilityBoundingSet=CAP_NET_BIND_SERVICE\nNoNewPrivileges=yes\nProtectSystem=strict\nProtectHome=yes\n\
         PrivateTmp=yes\nReadWritePaths={dir}\n\n[Install]\nWantedBy=multi-user.target\n",
        server.ssh.as_ref().map_or("root", |login| &login.user),
    );
    let steps = r#"umask 022; cat >"/etc/systemd/system/$1.service"; systemctl daemon-reload; systemctl -q enable "$1"; systemctl restart "$1"; sync"#;
    script(host, steps, &[&name(server)], unit.as_bytes()).await.map(drop)
}

/// Caddy is one static binary, so the one in its image runs on any Linux.
async fn binary_in(caddy: &Caddy, image: &str, out: &dyn Output) -> Result<Vec<u8>> {
    let built_for = caddy
        .builder
        .docker()
        .await?
        .ensure_image(image, out)
        .await?
        .architecture
        .unwrap_or_default();
    facts::check_architecture(
        &built_for,
        &caddy.server.name,
        &HostFacts::of(&*caddy.host).await?.architecture,
    )?;
    let archive = caddy.builder.extract(image, "/usr/bin/caddy").await?;
    let read = move || {
        let mut content = Vec::new();
        tar::Archive::new(archive)
            .entries()?
            .next()
            .context("the image has no Caddy")??
            .read_to_end(&mut content)?;
        Ok(content)
    };
    tokio::task::spawn_blocking(read).await?
}

pub async fn remove(caddy: &Caddy, purge: bool) -> Result<()> {
    let name = name(&caddy.server);
    let dir = match &caddy.server.caddy {
        model::Caddy::Container { dir, .. } => {
            let docker = (caddy.docker)().await?;
            docker.remove(&name).await?;
            if caddy.server.swarm.is_some() {
                remove_overlay(&docker, &caddy.server).await?;
            }
            dir
        }
        model::Caddy::Unit { dir, .. } => {
            let steps = r#"unit=/etc/systemd/system/$1.service; [ -e "$unit" ] || exit 0
                systemctl -q disable --now "$1"; rm "$unit"; systemctl daemon-reload"#;
            script(&*caddy.host, steps, &[&name], &[][..]).await.map(|_| dir)?
        }
        model::Caddy::External { .. } => return Ok(()),
    };
    if purge { caddy.host.remove(Path::new(dir)).await } else { Ok(()) }
}
