//! Starts a job's services, such as a database for its tests.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use bollard::models::{EndpointSettings, HealthStatusEnum, NetworkingConfig};

use super::network::Network;
use crate::host::docker::{self, Docker};
use crate::host::retry::Retry;
use crate::host::{self, Output};
use crate::pipeline::Sidecar;
use crate::runtime::container_io;
use crate::runtime::shell::shell_command;

const READY_POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Starts a service under the host name `alias`, and waits with no time limit until it is ready.
pub async fn start(
    network: &Network<'_>,
    alias: &str,
    sidecar: &Sidecar,
    out: &dyn Output,
) -> Result<()> {
    let docker = network.docker;
    docker.ensure_image(&sidecar.image, out).await?;
    let name = format!("{alias}.for.{}", network.job);
    let mut body = network.container_body(&sidecar.image, &sidecar.env);
    body.entrypoint = sidecar.run.as_ref().map(|script| shell_command(script.text()));
    let endpoint = EndpointSettings { aliases: Some(vec![alias.into()]), ..Default::default() };
    let endpoints_config = Some([(network.name.clone(), endpoint)].into());
    body.networking_config = Some(NetworkingConfig { endpoints_config });
    docker.create(&name, body).await?;
    docker.start(&name).await?;

    out.say(&format!("waiting for the service {alias}"));
    let mut retry = Retry::every(READY_POLL_INTERVAL);
    while !is_ready(docker, &name, alias, sidecar, out).await? {
        retry.wait().await;
    }
    Ok(())
}

/// Whether the service in the container `name` passes its `ready` command, or else its image's
/// health check. Fails if the service has stopped.
async fn is_ready(
    docker: &Docker,
    name: &str,
    alias: &str,
    sidecar: &Sidecar,
    out: &dyn Output,
) -> Result<bool> {
    let container = docker.container(name).await?;
    let container = container.with_context(|| format!("the service {alias} was removed"))?;
    if let Some(code) = docker::exit_code(&container) {
        out.write(docker.last_output(name, 30).await.as_bytes());
        bail!("the service {alias} exited with code {code}");
    }
    let Some(script) = &sidecar.ready else {
        let health = container.state.and_then(|state| state.health?.status);
        let is_pending =
            matches!(health, Some(HealthStatusEnum::STARTING | HealthStatusEnum::UNHEALTHY));
        return Ok(!is_pending);
    };
    let command = &shell_command(script.text());
    let check = |sink| async move { container_io::exec(docker, name, command, &[], &sink).await };
    let (code, ..) = host::collect(check).await;
    Ok(code.is_ok_and(|code| code == 0))
}
