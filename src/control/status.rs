//! Reports on Cutover itself: its overall status, its health and its background workers.

use anyhow::{anyhow, bail};
use futures_util::future::join_all;

use super::views::{Diagnosis, Finding, Status};
use super::{Caller, Control, Problem, Result};
use crate::model::{Page, Server, WorkerStatus};
use crate::store::Database;

impl Control {
    /// Returns Cutover's version, with all of the tenant's servers and apps.
    pub async fn status(&self, caller: Caller) -> Result<Status> {
        let servers = self.store.read().usable_servers(caller.tenant).await?;
        let apps = self.store.read().owned(caller.tenant).await?;
        Ok(Status {
            version: env!("CARGO_PKG_VERSION").into(),
            installation: self.services.installation.clone(),
            servers: self.server_views(caller, servers).await?,
            apps: self.app_views(apps).await?,
        })
    }

    pub fn workers(&self) -> Page<WorkerStatus> {
        Page::single(self.services.worker_statuses.list())
    }

    /// Checks the database, the builder, each server and each extension.
    pub async fn health(&self) -> Result<Diagnosis> {
        let (servers, store) = match self.store.read().all::<Server>().await {
            Ok(servers) => (servers, Ok("it answers".into())),
            Err(error) => (Vec::new(), Err(error)),
        };
        let mut findings = vec![
            Finding::new("store", store),
            Finding::new("docker", self.builder_version().await),
        ];
        let check_server = async |server: &Server| {
            Finding::new(&format!("server {}", server.name), self.server_health(server).await)
        };
        findings.extend(join_all(servers.iter().map(check_server)).await);
        for (name, check) in &self.extension_checks {
            let result =
                check(Database(self.store.clone())).await.map(|()| "its check passed".into());
            findings.push(Finding::new(&format!("extension {name}"), result));
        }
        Ok(Diagnosis::new(findings))
    }

    async fn builder_version(&self) -> anyhow::Result<String> {
        let builder = self.services.connections.builder().docker().await?;
        Ok(format!("version {}", builder.api.version().await?.version.unwrap_or_default()))
    }

    /// Sums `server check` up in one line. For another node's local server, it is enough that the
    /// node is running.
    async fn server_health(&self, server: &Server) -> anyhow::Result<String> {
        match self.require_node(&server.name, &server.node).await {
            Ok(()) => {}
            Err(Problem::WrongNode(node)) => {
                return Ok(format!("its node {} is running", node.name));
            }
            Err(problem) => bail!(problem),
        }
        let diagnosis = self.diagnose(server).await?;
        match diagnosis.findings.into_iter().find(|finding| !finding.ok) {
            Some(Finding { subject, detail, .. }) => Err(anyhow!("{subject}: {detail}")),
            None => Ok("it passes `server check`".into()),
        }
    }
}
