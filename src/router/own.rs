//! The Caddy that Cutover starts: a container on the host's network that comes back by itself.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use bollard::models::{ContainerCreateBody, HostConfig, Mount, MountType};
use serde_json::{Value, json};

use super::Caddy;
use super::admin::SOCKET_HOST;
use crate::host::Output;
use crate::host::docker::{self, Engine};
use crate::model::Server;

pub const SOCKET: &str = "admin.sock";
/// Where the container sees its folder, which also keeps its certificates and configuration.
const INSIDE: &str = "/cutover";
pub const ROUTES_INSIDE: &str = "/cutover/routes";
const START_TIME: Duration = Duration::from_secs(30);

fn container_name(server: &Server) -> String {
    format!("cutover-caddy-{}-{}", server.name, server.entity.id.short())
}

pub fn port_is_busy(server: &Server, port: u16) -> String {
    format!(
        "port {port} on {} is in use: stop what listens there, choose another with --http-port or \
         --https-port, or if it is Caddy, join it with --caddy-admin localhost:2019",
        server.name
    )
}

/// Used only until Caddy has saved a configuration to resume.
fn first_config(caddy: &Caddy) -> Value {
    // The socket is root's. Its folder is private, so it can be opened up for a Cutover that is not.
    let mode = if caddy.host.is_root() { "" } else { "|0666" };
    json!({
        "admin": {"listen": format!("unix/{INSIDE}/{SOCKET}{mode}"), "origins": [SOCKET_HOST]},
        "apps": {
            "http": {"http_port": caddy.server.http_port, "https_port": caddy.server.https_port},
            "pki": {"certificate_authorities": {"local": {"install_trust": false}}},
        },
    })
}

/// Starts Caddy unless it is running, and returns its configuration once it answers.
pub async fn start(caddy: &Caddy, image: &str, dir: &Path, out: &dyn Output) -> Result<Value> {
    let engine = Engine::connect(caddy.host.clone(), &caddy.installation).await?;
    let name = container_name(&caddy.server);
    // One that runs but does not answer is left alone: it may well be serving.
    if engine
        .container(&name)
        .await?
        .is_none_or(|container| docker::exit_code(&container).is_some())
    {
        let advice = "name a Caddy image that is here with --caddy-image, or join a running Caddy with --caddy-admin";
        engine.obtain(image, out).await.map_err(|error| anyhow::anyhow!("{error:#}; {advice}"))?;
        out.say(&format!("starting Caddy on {}", caddy.server.name));
        caddy.host.create_dir(dir, 0o700).await?;
        caddy
            .host
            .write_file(&dir.join("first.json"), first_config(caddy).to_string().as_bytes(), 0o600)
            .await?;
        engine.create(&name, container(&engine, &caddy.server, image, dir)).await?;
        engine
            .start(&name)
            .await
            .with_context(|| format!("cannot start `caddy` in the image {image}"))?;
    }
    let deadline = Instant::now() + START_TIME;
    loop {
        let silence = match caddy.admin.config().await {
            Ok((config, _)) => return Ok(config),
            Err(silence) => silence,
        };
        if engine.container(&name).await?.as_ref().and_then(docker::exit_code).is_some() {
            bail!("Caddy stopped as it started: {}", engine.last_output(&name, 3).await.trim());
        } else if Instant::now() > deadline {
            return Err(silence);
        }
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
}

fn container(engine: &Engine, server: &Server, image: &str, dir: &Path) -> ContainerCreateBody {
    let folder = Mount {
        typ: Some(MountType::BIND),
        source: Some(dir.to_string_lossy().into()),
        target: Some(INSIDE.into()),
        ..Default::default()
    };
    ContainerCreateBody {
        image: Some(image.into()),
        entrypoint: Some(vec!["caddy".into()]),
        cmd: Some(
            ["run", "--resume", "--config", &format!("{INSIDE}/first.json")]
                .map(String::from)
                .into(),
        ),
        env: Some(vec![
            format!("XDG_CONFIG_HOME={INSIDE}/config"),
            format!("XDG_DATA_HOME={INSIDE}/data"),
        ]),
        labels: Some(engine.labels(&[("server", &server.name)])),
        host_config: Some(HostConfig {
            network_mode: Some("host".into()),
            mounts: Some(vec![folder]),
            restart_policy: docker::always_on(),
            log_config: docker::bounded_log(),
            ..Default::default()
        }),
        ..Default::default()
    }
}

pub async fn remove(caddy: &Caddy) -> Result<()> {
    Engine::connect(caddy.host.clone(), &caddy.installation)
        .await?
        .remove(&container_name(&caddy.server))
        .await
}
