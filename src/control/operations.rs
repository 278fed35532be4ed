//! How Cutover itself is doing.

use std::fmt::Write;

use futures_util::future::join_all;

use super::views::{Diagnosis, Finding};
use super::{Control, Problem, Result};
use crate::model::{App, DiskSample, HealthState, MetricSample, Page, Server, WorkerStatus};

impl Control {
    pub fn workers(&self) -> Page<WorkerStatus> {
        Page::single(self.services.worker_statuses.list())
    }

    pub async fn health(&self) -> Result<Diagnosis> {
        let servers = self.store.read().all::<Server>().await;
        let docker = async {
            let engine = self.services.connections.builder().docker().await?;
            Ok(format!("version {}", engine.api.version().await?.version.unwrap_or_default()))
        };
        let store = servers
            .as_ref()
            .map(|_| "it answers".into())
            .map_err(|error| anyhow::anyhow!("{error:#}"));
        let mut findings = vec![Finding::new("store", store), Finding::new("docker", docker.await)];
        let check = async |server: &Server| {
            let failed = async {
                self.require_node(&server.name, &server.node).await?;
                self.diagnose(server)
                    .await
                    .map(|diagnosis| diagnosis.findings.into_iter().find(|finding| !finding.ok))
            };
            let found = match failed.await {
                Ok(None) => Ok("it passes `server check`".into()),
                Ok(Some(Finding { subject, detail, .. })) => {
                    Err(anyhow::anyhow!("{subject}: {detail}"))
                }
                Err(Problem::WrongNode(node)) => Ok(format!("its node {} is running", node.name)),
                Err(problem) => Err(problem.into()),
            };
            Finding::new(&format!("server {}", server.name), found)
        };
        findings.extend(join_all(servers.iter().flatten().map(check)).await);
        for (name, vital) in &self.extension_checks {
            let found = vital(crate::store::Database(self.store.clone()))
                .await
                .map(|()| "it is well".into());
            findings.push(Finding::new(&format!("extension {name}"), found));
        }
        Ok(Diagnosis::of(findings))
    }

    /// In Prometheus's text format. Labels hold only names, which need no escaping.
    pub async fn metrics(&self) -> Result<String> {
        let (mut db, mut gauges) = (self.store.read(), Gauges::default());
        for server in db.all::<Server>().await? {
            let (label, (running, queued)) =
                (format!("server=\"{}\"", server.name), db.queue_of(server.entity.id).await?);
            gauges.set(
                "server_queued_runs",
                "Deployments that wait for the server",
                &label,
                queued as f64,
            );
            gauges.set(
                "server_busy",
                "Whether a deployment holds the server",
                &label,
                running.is_some().into(),
            );
            if let Some(disk) = db.newest::<DiskSample, _>(server.entity.id).await? {
                gauges.set(
                    "server_disk_free_bytes",
                    "Free space under /var/lib",
                    &label,
                    (disk.free_megabytes << 20) as f64,
                );
            }
        }
        for app in db.all::<App>().await? {
            let label = format!("app=\"{}\"", app.name);
            for (state, count) in db.run_counts(app.entity.id).await? {
                gauges.set(
                    "runs",
                    "Runs that are on record",
                    &format!("{label},state=\"{state}\""),
                    count as f64,
                );
            }
            gauges.set(
                "app_live_version",
                "The live release's number",
                &label,
                app.live_version().unwrap_or(0).into(),
            );
            if let Some(health) = app.health() {
                gauges.set(
                    "app_healthy",
                    "Whether every instance passes its check",
                    &label,
                    (health.state == HealthState::Healthy).into(),
                );
            }
            if let Some(reading) = db
                .newest::<MetricSample, _>(app.entity.id)
                .await?
                .filter(|_| app.live_slot().is_some())
            {
                let rate = |count: u64| count as f64 * 1000.0 / reading.millis as f64;
                gauges.set("app_cpu_cores", "CPU in use", &label, reading.cpu as f64 / 1000.0);
                gauges.set(
                    "app_memory_bytes",
                    "Memory in use",
                    &label,
                    reading.memory_bytes as f64,
                );
                gauges.set(
                    "app_requests_per_second",
                    "Requests through Caddy",
                    &label,
                    rate(reading.requests),
                );
                gauges.set(
                    "app_errors_per_second",
                    "Those that were answered with 5xx",
                    &label,
                    rate(reading.errors),
                );
                gauges.set(
                    "app_latency_p95_seconds",
                    "The time within which 95% were answered",
                    &label,
                    reading.p95_ms as f64 / 1000.0,
                );
            }
            for certificate in &app.state.certificates {
                let labels = format!(
                    "{label},domain=\"{}\",server=\"{}\"",
                    certificate.domain, certificate.server
                );
                let end = certificate.expires_at.map_or(0, |end| end.0 / 1000);
                gauges.set(
                    "certificate_expiry_timestamp_seconds",
                    "When the certificate ends; 0 if there is none",
                    &labels,
                    end as f64,
                );
            }
        }
        for worker in self.services.worker_statuses.list() {
            let label = format!("worker=\"{}\"", worker.name);
            gauges.set(
                "worker_failing",
                "Whether the worker's last run failed",
                &label,
                worker.last_error.is_some().into(),
            );
            let Some(last) = worker.last_run_at.map(|at| at.0 / 1000) else { continue };
            gauges.set(
                "worker_last_run_timestamp_seconds",
                "When the worker's last run ended",
                &label,
                last as f64,
            );
        }
        Ok(gauges.0.into_values().collect())
    }
}

/// Each gauge's lines, which must stand together.
#[derive(Default)]
struct Gauges(std::collections::BTreeMap<&'static str, String>);

impl Gauges {
    fn set(&mut self, name: &'static str, help: &str, labels: &str, value: f64) {
        let lines = self.0.entry(name).or_insert_with(|| {
            format!("# HELP cutover_{name} {help}\n# TYPE cutover_{name} gauge\n")
        });
        writeln!(lines, "cutover_{name}{{{labels}}} {value}").ok();
    }
}
