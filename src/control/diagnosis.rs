//! `server check`: looks at each thing that a deploy to a server needs.

use std::io::ErrorKind;

use anyhow::ensure;

use super::views::{Diagnosis, Finding};
use super::{Caller, Control, Result};
use crate::deploy::routing;
use crate::host::docker::Docker;
use crate::host::facts::{self, HostFacts};
use crate::host::{Address, Host, ProcessLog, ports};
use crate::model::Server;
use crate::router::{Caddy, Switching};

const LEAST_FREE_MEGABYTES: u64 = 1024;

impl Control {
    pub async fn check_server(&self, caller: Caller, name: &str) -> Result<Diagnosis> {
        let server = self.find_server(caller, name).await?;
        self.require_node(name, &server.node).await?;
        self.diagnose(&server).await
    }

    pub(super) async fn diagnose(&self, server: &Server) -> Result<Diagnosis> {
        let (name, connections, mut findings) =
            (&server.name, &self.services.connections, Vec::new());
        let mut note = |subject: &str, found| findings.push(Finding::new(subject, found));
        let login = server
            .ssh
            .as_ref()
            .map_or("this machine".into(), |login| format!("{login}, with root's rights"));
        let host = connections.host(server)?;
        connections.retry_logins(server.entity.id);
        match HostFacts::of(&*host).await {
            Ok(survey) => {
                note("login", Ok(login));
                if let Err(error) = check_tunnels(&*host, server, &survey).await {
                    note("tunnels", Err(error));
                    return Ok(Diagnosis::of(findings));
                }
                let HostFacts { system, architecture, has_docker, has_systemd } = survey;
                note(
                    "system",
                    Ok(format!(
                        "{system}, {architecture}, {} systemd",
                        if has_systemd { "with" } else { "without" }
                    )),
                );
                let docker =
                    async { connections.docker(server).await.map(|_| "it answers".into()) };
                note(
                    "docker",
                    if has_docker || !has_systemd {
                        docker.await
                    } else {
                        Ok("none, so only systemd services run here".into())
                    },
                );
                let disk = async {
                    let free_megabytes = host.free_megabytes().await?;
                    ensure!(
                        free_megabytes >= LEAST_FREE_MEGABYTES,
                        "only {free_megabytes} MB are free under /var/lib"
                    );
                    Ok(format!("{free_megabytes} MB are free under /var/lib"))
                };
                note("disk", disk.await);
                let builder = async {
                    facts::check_architecture(
                        &connections.builder().docker().await?.architecture,
                        name,
                        &architecture,
                    )?;
                    Ok(format!("it builds for {architecture}"))
                };
                note("builder", builder.await);
            }
            // Only the systemd runtime needs sudo on Cutover's own machine.
            Err(_) if server.ssh.is_none() => {
                note("docker", connections.docker(server).await.map(|_| "it answers".into()));
            }
            Err(error) => {
                note("login", Err(error));
                return Ok(Diagnosis::of(findings));
            }
        }
        if let Some(warning) = port_warning(&*host, server).await {
            note("ports", Ok(format!("warning: {warning}")));
        }
        if let Some(swarm) = &server.swarm {
            note("swarm", self.check_swarm(server, swarm).await);
        }
        let caddy =
            routing::sync_config(&self.services, server, &ProcessLog).await.map(|switching| {
                match switching {
                    Switching::ByFile => {
                        format!(
                            "it answers on port {}, and follows the route files",
                            server.http_port
                        )
                    }
                    Switching::ByReload => Caddy::reload_warning(server),
                }
            });
        note("caddy", caddy);
        Ok(Diagnosis::of(findings))
    }
}

/// Fails if sshd forbids a kind of tunnel that the server needs. Nothing has to listen at the far end.
pub(super) async fn check_tunnels(
    host: &dyn Host,
    server: &Server,
    survey: &HostFacts,
) -> anyhow::Result<()> {
    if server.ssh.is_none() {
        return Ok(());
    }
    let docker = survey.has_docker.then(|| Address::Unix(Docker::SOCKET.into()));
    for address in [Address::loopback(server.http_port)].into_iter().chain(docker) {
        match host.connect(&address).await {
            Err(error) if error.kind() == ErrorKind::HostUnreachable => return Err(error.into()),
            _ => {}
        }
    }
    Ok(())
}

/// A Swarm's apps take none of their machine's ports.
pub(super) async fn port_warning(host: &dyn Host, server: &Server) -> Option<String> {
    if server.swarm.is_some() {
        return None;
    }
    ports::ephemeral_warning(host, server.first_port).await
}
