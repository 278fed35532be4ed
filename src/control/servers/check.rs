//! `cutover server check`: tests each thing that a deploy to a server needs.

use std::io::ErrorKind;

use anyhow::ensure;

use crate::control::views::{Diagnosis, Finding};
use crate::control::{Caller, Control, Result};
use crate::deploy::routing;
use crate::host::docker::Docker;
use crate::host::facts::{self, HostFacts};
use crate::host::{Address, Host, ProcessLog, ports};
use crate::model::Server;
use crate::router::{Caddy, Switching};

const MIN_FREE_MEGABYTES: u64 = 1024;

impl Control {
    pub async fn check_server(&self, caller: Caller, name: &str) -> Result<Diagnosis> {
        let server = self.find_server(caller, name).await?;
        self.require_node(name, &server.node).await?;
        self.diagnose(&server).await
    }

    /// Runs the checks in order. A failed login or tunnel skips the rest, as they depend on it.
    pub(in crate::control) async fn diagnose(&self, server: &Server) -> Result<Diagnosis> {
        let host = self.services.connections.host(server)?;
        self.services.connections.retry_logins(server.entity.id);
        let mut findings = Vec::new();
        match HostFacts::of(&*host).await {
            Ok(facts) => {
                findings.push(Finding::new("login", Ok(describe_login(server))));
                if let Err(error) = check_tunnels(&*host, server, &facts).await {
                    findings.push(Finding::new("tunnels", Err(error)));
                    return Ok(Diagnosis::new(findings));
                }
                findings.extend(self.check_machine(&*host, server, &facts).await);
            }
            // On Cutover's own machine, only the systemd runtime needs sudo.
            Err(_) if server.ssh.is_none() => {
                findings.push(Finding::new("docker", self.check_docker(server).await));
            }
            Err(error) => return Ok(Diagnosis::new(vec![Finding::new("login", Err(error))])),
        }
        if let Some(warning) = port_warning(&*host, server).await {
            findings.push(Finding::new("ports", Ok(format!("warning: {warning}"))));
        }
        if let Some(swarm) = &server.swarm {
            findings.push(Finding::new("swarm", self.check_swarm(server, swarm).await));
        }
        findings.push(Finding::new("caddy", self.check_caddy(server).await));
        Ok(Diagnosis::new(findings))
    }

    async fn check_machine(
        &self,
        host: &dyn Host,
        server: &Server,
        facts: &HostFacts,
    ) -> [Finding; 4] {
        let systemd = if facts.has_systemd { "with systemd" } else { "without systemd" };
        let system = format!("{}, {}, {systemd}", facts.system, facts.architecture);
        let docker = if facts.has_docker || !facts.has_systemd {
            self.check_docker(server).await
        } else {
            Ok("none, so only systemd services run here".into())
        };
        [
            Finding::new("system", Ok(system)),
            Finding::new("docker", docker),
            Finding::new("disk", check_disk(host).await),
            Finding::new("builder", self.check_builder(server, facts).await),
        ]
    }

    async fn check_docker(&self, server: &Server) -> anyhow::Result<String> {
        self.services.connections.docker(server).await?;
        Ok("it answers".into())
    }

    async fn check_builder(&self, server: &Server, facts: &HostFacts) -> anyhow::Result<String> {
        let builder = self.services.connections.builder().docker().await?;
        facts::check_architecture(&builder.architecture, &server.name, &facts.architecture)?;
        Ok(format!("it builds for {}", facts.architecture))
    }

    async fn check_caddy(&self, server: &Server) -> anyhow::Result<String> {
        Ok(match routing::sync_config(&self.services, server, &ProcessLog).await? {
            Switching::ByFile => {
                format!("it answers on port {}, and follows the route files", server.http_port)
            }
            Switching::ByReload => Caddy::reload_warning(server),
        })
    }
}

fn describe_login(server: &Server) -> String {
    match &server.ssh {
        Some(login) => format!("{login}, with root's rights"),
        None => "this machine".into(),
    }
}

async fn check_disk(host: &dyn Host) -> anyhow::Result<String> {
    let free = host.free_megabytes().await?;
    ensure!(free >= MIN_FREE_MEGABYTES, "only {free} MB are free under /var/lib");
    Ok(format!("{free} MB are free under /var/lib"))
}

/// Fails if sshd forbids a kind of tunnel that the server needs. Nothing has to be listening at
/// the far end.
pub(super) async fn check_tunnels(
    host: &dyn Host,
    server: &Server,
    facts: &HostFacts,
) -> anyhow::Result<()> {
    if server.ssh.is_none() {
        return Ok(());
    }
    let mut addresses = vec![Address::loopback(server.http_port)];
    if facts.has_docker {
        addresses.push(Address::Unix(Docker::SOCKET.into()));
    }
    for address in addresses {
        if let Err(error) = host.connect(&address).await
            && error.kind() == ErrorKind::HostUnreachable
        {
            return Err(error.into());
        }
    }
    Ok(())
}

/// Warns if the ports of the server's apps may clash with the machine's ephemeral ports. A Swarm
/// gets no warning, because its apps use none of the machine's ports.
pub(super) async fn port_warning(host: &dyn Host, server: &Server) -> Option<String> {
    if server.swarm.is_some() {
        return None;
    }
    ports::ephemeral_warning(host, server.first_port).await
}
