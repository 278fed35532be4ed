//! Finds Swarm services, changes how many replicas they have, and removes them.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bollard::models::{Service, ServiceSpec, ServiceSpecMode, ServiceSpecModeReplicated};
use bollard::query_parameters::{ListServicesOptions, UpdateServiceOptions};
use sha2::{Digest, Sha256};

use super::cluster::{POLL_INTERVAL, STOP_MARGIN, Swarm};
use super::{members, task_status};
use crate::host::docker::{api_error, optional};
use crate::model::App;
use crate::runtime::names::{ProcessName, owner_label};

/// Lists the process name of each of a service's replicas.
const REPLICAS_LABEL: &str = "cutover.seats";
/// Swarm also writes to services, and rejects an update to a version that it has replaced.
const MAX_UPDATE_ATTEMPTS: usize = 5;

pub fn label<'a>(service: &'a Service, name: &str) -> Option<&'a str> {
    service.spec.as_ref()?.labels.as_ref()?.get(name).map(String::as_str)
}

/// The process names of a service's replicas.
pub fn replica_names(service: &Service) -> Vec<ProcessName> {
    let names = label(service, REPLICAS_LABEL).unwrap_or_default();
    names.split(' ').filter_map(|name| name.parse().ok()).collect()
}

/// Gives a service one replica for each of `names`.
pub fn with_replicas(mut spec: ServiceSpec, names: &[ProcessName]) -> ServiceSpec {
    let listed: Vec<_> = names.iter().map(ToString::to_string).collect();
    spec.labels.get_or_insert_default().insert(REPLICAS_LABEL.into(), listed.join(" "));
    let replicated = Some(ServiceSpecModeReplicated { replicas: Some(names.len() as i64) });
    ServiceSpec { mode: Some(ServiceSpecMode { replicated, ..Default::default() }), ..spec }
}

fn grace_period(service: &Service) -> Duration {
    let task = service.spec.as_ref().and_then(|spec| spec.task_template.as_ref());
    let nanos = task.and_then(|task| task.container_spec.as_ref()?.stop_grace_period);
    Duration::from_nanos(nanos.unwrap_or(0).unsigned_abs())
}

impl Swarm {
    /// The name of the service that a process is a replica of.
    pub(super) fn service_name(&self, app: &App, process: &ProcessName) -> String {
        match process {
            ProcessName::Replica(seat) => {
                self.server.service_name(&app.name, seat.slot, seat.worker.as_deref())
            }
            // A service's name has no dots and at most 63 characters. The hash keeps it unique.
            ProcessName::Standalone { kind, name } => {
                let readable = format!("{}-{kind}-{name}", app.name);
                let unique = format!("{} {} {process}", app.name, self.server.entity.id);
                format!("{readable:.54}-{}", hex::encode(&Sha256::digest(unique)[..4]))
            }
        }
    }

    pub(super) async fn service(&self, name: &str) -> Result<Option<Service>> {
        optional(self.manager.api.inspect_service(name, None).await)
    }

    /// The process names of the service's replicas, or none if there is no such service.
    pub(super) async fn replicas_of(&self, service: &str) -> Result<Vec<ProcessName>> {
        Ok(self.service(service).await?.as_ref().map(replica_names).unwrap_or_default())
    }

    pub(super) async fn services_of(&self, app: &App) -> Result<Vec<Service>> {
        let label = format!("cutover.owner={}", owner_label(app, &self.server.name));
        let filters = Some([("label".to_owned(), vec![label])].into());
        let options = ListServicesOptions { filters, ..Default::default() };
        self.manager.api.list_services(Some(options)).await.map_err(api_error)
    }

    /// Changes a service's list of replicas, and scales it to match. That also undoes a
    /// `docker service scale`. The caller must hold `service_lock`.
    pub(super) async fn update_replicas(
        &self,
        name: &str,
        change: impl Fn(&mut Vec<ProcessName>),
    ) -> Result<()> {
        let mut attempts = 0;
        while let Some(service) = self.service(name).await? {
            let mut names = replica_names(&service);
            change(&mut names);
            let version = service.version.and_then(|version| version.index);
            let (version, spec) = version
                .zip(service.spec)
                .with_context(|| format!("Swarm reports no version for the service {name}"))?;
            let updated = with_replicas(spec.clone(), &names);
            if updated == spec {
                break;
            }
            let options =
                UpdateServiceOptions { version: version.try_into()?, ..Default::default() };
            attempts += 1;
            let response = self.manager.api.update_service(name, updated, options, None).await;
            let Err(error) = optional(response) else { break };
            if attempts >= MAX_UPDATE_ATTEMPTS || !error.to_string().contains("out of sequence") {
                return Err(error);
            }
        }
        Ok(())
    }

    /// Removes a service that has no replicas left.
    ///
    /// Docker 20.10 crashes if it deletes a task's record while it is removing the task's service.
    /// So this first waits until Swarm is done with the tasks.
    pub(super) async fn remove_if_empty(&self, name: &str) -> Result<()> {
        let started = Instant::now();
        while let Some(service) = self.service(name).await? {
            if !replica_names(&service).is_empty() {
                return Ok(());
            }
            let members = members::list(&self.manager).await?;
            let tasks = task_status::list(&self.manager, name).await?;
            let is_settled = !tasks.iter().any(|task| task.awaits_deletion(&members));
            if is_settled || started.elapsed() > grace_period(&service) + STOP_MARGIN {
                break;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        let _lock = self.service_lock.lock().await;
        if self.service(name).await?.is_some_and(|service| replica_names(&service).is_empty()) {
            optional(self.manager.api.delete_service(name).await)?;
        }
        Ok(())
    }
}
