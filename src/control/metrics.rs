//! The gauges that `/metrics` serves to Prometheus.
//!
//! Each request reads them afresh into a new registry. So the series of a removed app or server
//! disappear with it, and every node reports the same figures, except those of its own workers.

use anyhow::Result;
use prometheus::{Gauge, Opts, Registry, TextEncoder};

use super::Control;
use crate::model::{
    App, Certificate, DiskSample, HealthState, MetricSample, Server, Timestamp, WorkerStatus,
};
use crate::store::Reader;

impl Control {
    /// Returns all gauges in Prometheus's text format.
    pub async fn metrics(&self) -> super::Result<String> {
        let metrics = Metrics::default();
        let mut db = self.store.read();
        for server in db.all::<Server>().await? {
            metrics.record_server(&mut db, &server).await?;
        }
        for app in db.all::<App>().await? {
            metrics.record_app(&mut db, &app).await?;
        }
        for worker in self.services.worker_statuses.list() {
            metrics.record_worker(&worker)?;
        }
        Ok(metrics.encode()?)
    }
}

#[derive(Default)]
struct Metrics(Registry);

impl Metrics {
    async fn record_server(&self, db: &mut Reader, server: &Server) -> Result<()> {
        let set = |name, help, value| self.set(name, help, &[("server", &server.name)], value);
        let (running, queued) = db.queue_of(server.entity.id).await?;
        set("server_queued_runs", "Deployments waiting for the server", queued as f64)?;
        set("server_busy", "Whether a deployment is using the server", running.is_some().into())?;
        if let Some(disk) = db.newest::<DiskSample, _>(server.entity.id).await? {
            let free_bytes = disk.free_megabytes << 20;
            set("server_disk_free_bytes", "Free space under /var/lib", free_bytes as f64)?;
        }
        Ok(())
    }

    async fn record_app(&self, db: &mut Reader, app: &App) -> Result<()> {
        for (state, count) in db.run_counts(app.entity.id).await? {
            let state = state.to_string();
            let labels = [("app", app.name.as_str()), ("state", state.as_str())];
            self.set("runs", "Runs in the database", &labels, count as f64)?;
        }
        let set = |name, help, value| self.set(name, help, &[("app", &app.name)], value);
        let version = app.live_version().unwrap_or(0);
        set("app_live_version", "The live release's number", version.into())?;
        if let Some(health) = app.health() {
            let is_healthy = health.state == HealthState::Healthy;
            set("app_healthy", "Whether every instance passes its check", is_healthy.into())?;
        }
        if app.live_slot().is_some()
            && let Some(sample) = db.newest::<MetricSample, _>(app.entity.id).await?
        {
            self.record_sample(&app.name, &sample)?;
        }
        for certificate in &app.state.certificates {
            self.record_certificate(&app.name, certificate)?;
        }
        Ok(())
    }

    fn record_sample(&self, app: &str, sample: &MetricSample) -> Result<()> {
        let set = |name, help, value| self.set(name, help, &[("app", app)], value);
        let per_second = |count: u64| count as f64 * 1000.0 / sample.millis as f64;
        set("app_cpu_cores", "CPU in use", sample.cpu as f64 / 1000.0)?;
        set("app_memory_bytes", "Memory in use", sample.memory_bytes as f64)?;
        set("app_requests_per_second", "Requests through Caddy", per_second(sample.requests))?;
        set("app_errors_per_second", "Responses with a 5xx status", per_second(sample.errors))?;
        let p95_seconds = sample.p95_ms as f64 / 1000.0;
        set("app_latency_p95_seconds", "The 95th percentile of response times", p95_seconds)
    }

    fn record_certificate(&self, app: &str, certificate: &Certificate) -> Result<()> {
        self.set(
            "certificate_expiry_timestamp_seconds",
            "When the certificate expires; 0 if there is none",
            &[("app", app), ("domain", &certificate.domain), ("server", &certificate.server)],
            certificate.expires_at.map_or(0.0, unix_seconds),
        )
    }

    fn record_worker(&self, worker: &WorkerStatus) -> Result<()> {
        let set = |name, help, value| self.set(name, help, &[("worker", &worker.name)], value);
        let is_failing = worker.last_error.is_some();
        set("worker_failing", "Whether the worker's last pass failed", is_failing.into())?;
        if let Some(seconds) = worker.last_run_at.map(unix_seconds) {
            set("worker_last_run_timestamp_seconds", "When the worker's last pass ended", seconds)?;
        }
        Ok(())
    }

    /// Adds one series to the gauge `cutover_{name}`.
    ///
    /// Each series is a collector of its own. A `GaugeVec` hashes its label values with no
    /// separator, so it would merge the series for `("ab", "c")` and `("a", "bc")`.
    fn set(&self, name: &str, help: &str, labels: &[(&str, &str)], value: f64) -> Result<()> {
        let mut options = Opts::new(name, help).namespace("cutover");
        for (label, text) in labels {
            options = options.const_label(*label, *text);
        }
        let gauge = Gauge::with_opts(options)?;
        gauge.set(value);
        Ok(self.0.register(Box::new(gauge))?)
    }

    fn encode(&self) -> Result<String> {
        Ok(TextEncoder::new().encode_to_string(&self.0.gather())?)
    }
}

/// Returns the whole seconds since the Unix epoch.
fn unix_seconds(time: Timestamp) -> f64 {
    (time.0 / 1000) as f64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Entity, Id};
    use crate::store::Store;

    /// Returns the lines that are not comments.
    fn series(metrics: &Metrics) -> Vec<String> {
        let text = metrics.encode().unwrap();
        text.lines().filter(|line| !line.starts_with('#')).map(String::from).collect()
    }

    #[test]
    fn quotes_backslashes_and_newlines_in_a_label_value_are_escaped() {
        let metrics = Metrics::default();
        let name = "a\"b\\c\nd".into();
        metrics.record_worker(&WorkerStatus { name, ..WorkerStatus::default() }).unwrap();
        assert_eq!(series(&metrics), [r#"cutover_worker_failing{worker="a\"b\\c\nd"} 0"#]);
        assert!(metrics.encode().unwrap().contains("# TYPE cutover_worker_failing gauge\n"));
    }

    #[test]
    fn series_whose_label_values_concatenate_to_the_same_text_stay_apart() {
        let metrics = Metrics::default();
        metrics.set("test", "A test", &[("x", "ab"), ("y", "c")], 1.0).unwrap();
        metrics.set("test", "A test", &[("x", "a"), ("y", "bc")], 2.0).unwrap();
        let expected = [r#"cutover_test{x="a",y="bc"} 2"#, r#"cutover_test{x="ab",y="c"} 1"#];
        assert_eq!(series(&metrics), expected);
        assert_eq!(metrics.encode().unwrap().matches("# TYPE").count(), 1);
    }

    #[tokio::test]
    async fn series_keep_their_names_labels_and_units() {
        let store = Store::for_tests("memory").await;
        store.migrate().await.unwrap();
        let mut app = App::new(Id::generate(), "shop", "/repo", "main");
        app.state.certificates.push(Certificate {
            domain: "shop.test".into(),
            server: "one".into(),
            expires_at: Some(Timestamp(9_999)),
            problem: None,
        });
        let server = Server::for_tests(app.tenant_id, "one");
        let sample = MetricSample {
            entity: Entity::new(),
            tenant_id: app.tenant_id,
            app_id: app.entity.id,
            millis: 10_000,
            cpu: 250,
            memory_bytes: 1 << 30,
            requests: 30,
            errors: 5,
            p95_ms: 120,
        };
        let worker = WorkerStatus {
            name: "gc".into(),
            last_run_at: Some(Timestamp(1_800_000_000_500)),
            last_error: Some("it failed".into()),
            ..WorkerStatus::default()
        };

        let metrics = Metrics::default();
        metrics.record_server(&mut store.read(), &server).await.unwrap();
        metrics.record_app(&mut store.read(), &app).await.unwrap();
        metrics.record_sample("shop", &sample).unwrap();
        metrics.record_worker(&worker).unwrap();
        let expected = [
            r#"cutover_app_cpu_cores{app="shop"} 0.25"#,
            r#"cutover_app_errors_per_second{app="shop"} 0.5"#,
            r#"cutover_app_latency_p95_seconds{app="shop"} 0.12"#,
            r#"cutover_app_live_version{app="shop"} 0"#,
            r#"cutover_app_memory_bytes{app="shop"} 1073741824"#,
            r#"cutover_app_requests_per_second{app="shop"} 3"#,
            concat!(
                "cutover_certificate_expiry_timestamp_seconds",
                r#"{app="shop",domain="shop.test",server="one"} 9"#
            ),
            r#"cutover_server_busy{server="one"} 0"#,
            r#"cutover_server_queued_runs{server="one"} 0"#,
            r#"cutover_worker_failing{worker="gc"} 1"#,
            r#"cutover_worker_last_run_timestamp_seconds{worker="gc"} 1800000000"#,
        ];
        assert_eq!(series(&metrics), expected);
    }
}
