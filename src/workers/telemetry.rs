//! Samples each app's CPU, memory and requests, and each server's free disk space.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use futures_util::future::join_all;
use tokio::sync::Mutex;

use super::{RunsOn, Worker, WorkerContext};
use crate::deploy::Services;
use crate::deploy::workloads::DesiredState;
use crate::model::{App, DiskSample, Entity, Id, MetricSample, Placement, Server, Timestamp};
use crate::router::LoggedRequest;
use crate::runtime::{Instance, ProcessName, Usage};
use crate::store::{Store, Tx};
use crate::strategy::verdict::RequestCounter;

/// The most batches of a server's request log that one pass reads.
const MAX_LOG_READS: usize = 16;
/// A batch with fewer requests than this has reached the end of the log.
const FULL_BATCH: usize = 1000;

#[derive(Default)]
pub struct Telemetry(Mutex<Progress>);

type ProcessKey = (Id<Placement>, ProcessName);

/// Where the previous pass left off.
#[derive(Default)]
struct Progress {
    sampled_at: Option<Timestamp>,
    /// How far each server's request log has been read.
    log_offsets: HashMap<Id<Server>, u64>,
    /// The CPU time that each process had used.
    cpu_nanos: HashMap<ProcessKey, u64>,
}

/// What one pass has read from one server.
struct ServerSample {
    log_offset: Option<u64>,
    free_megabytes: u64,
    requests: Vec<(Id<App>, LoggedRequest)>,
    usage: Vec<(Id<App>, ProcessKey, Usage)>,
}

/// What one app has served and used on all servers since the previous pass.
#[derive(Default)]
struct AppTotals {
    requests: RequestCounter,
    cpu_nanos: u64,
    memory_bytes: u64,
}

#[async_trait]
impl Worker for Telemetry {
    fn name(&self) -> &'static str {
        "telemetry"
    }

    fn interval(&self) -> Duration {
        Duration::from_secs(10)
    }

    fn runs_on(&self) -> RunsOn {
        RunsOn::EveryNode
    }

    async fn run(&self, context: &WorkerContext) -> Result<()> {
        let services = &*context.services;
        let mut progress = self.0.lock().await;
        let servers = context.servers().await?;
        let desired = DesiredStates::default();
        let samples = join_all(servers.iter().map(|server| {
            let log_offset = progress.log_offsets.get(&server.entity.id).copied();
            sample_server(services, server, &desired, log_offset)
        }))
        .await;
        let now = Timestamp::now();
        let previous_time = progress.sampled_at.replace(now);
        let previous_cpu = std::mem::take(&mut progress.cpu_nanos);

        let mut totals = HashMap::new();
        let mut result = Ok(());
        let mut tx = services.store.begin().await?;
        for (server, sample) in servers.iter().zip(samples) {
            match sample {
                Ok(sample) => {
                    progress.advance(server, &sample);
                    add_to_totals(&mut totals, &sample, &previous_cpu);
                    store_disk_sample(&mut tx, server, sample.free_megabytes).await?;
                }
                Err(error) => result = Err(error.context(server.name.clone())),
            }
        }
        // The first pass only sets the starting point.
        if let Some(previous_time) = previous_time {
            store_metrics(&mut tx, totals, now.since(previous_time)).await?;
        }
        tx.commit().await?;
        result
    }
}

impl Progress {
    fn advance(&mut self, server: &Server, sample: &ServerSample) {
        match sample.log_offset {
            Some(offset) => self.log_offsets.insert(server.entity.id, offset),
            None => self.log_offsets.remove(&server.entity.id),
        };
        for (_, process, usage) in &sample.usage {
            self.cpu_nanos.insert(process.clone(), usage.cpu_nanos);
        }
    }
}

/// Each app's desired state, loaded once in a pass however many servers the app is on.
#[derive(Default)]
struct DesiredStates(Mutex<HashMap<Id<App>, Arc<DesiredState>>>);

impl DesiredStates {
    /// Returns `None` if the app has been removed.
    async fn get(&self, store: &Store, id: Id<App>) -> Result<Option<Arc<DesiredState>>> {
        let mut loaded = self.0.lock().await;
        if !loaded.contains_key(&id)
            && let Some(app) = store.read().find(id).await?
        {
            loaded.insert(id, DesiredState::load(store, app).await?.into());
        }
        Ok(loaded.get(&id).cloned())
    }
}

async fn sample_server(
    services: &Services,
    server: &Server,
    desired: &DesiredStates,
    mut log_offset: Option<u64>,
) -> Result<ServerSample> {
    let placements: Vec<Placement> = services.store.read().owned(server.entity.id).await?;
    let free_megabytes = services.connections.host(server)?.free_megabytes().await?;
    let requests = read_requests(services, server, &placements, &mut log_offset).await?;
    let mut usage = Vec::new();
    for placement in &placements {
        let Some(desired) = desired.get(&services.store, placement.app_id).await? else { continue };
        let app = &desired.snapshot.app;
        for process in desired.processes_on(server) {
            let runtime = services.connections.runtime(server, process.runtime).await?;
            let instance = Instance { app, name: process.name.clone(), port: None };
            let measured = runtime.usage(&instance).await?;
            usage.push((app.entity.id, (placement.entity.id, instance.name), measured));
        }
    }
    Ok(ServerSample { log_offset, free_megabytes, requests, usage })
}

/// Reads the server's request log from `offset` on, and returns each request with its app.
async fn read_requests(
    services: &Services,
    server: &Server,
    placements: &[Placement],
    offset: &mut Option<u64>,
) -> Result<Vec<(Id<App>, LoggedRequest)>> {
    let mut app_by_port = HashMap::new();
    for placement in placements {
        app_by_port.extend(placement.ports().into_iter().map(|port| (port, placement.app_id)));
    }
    let router = services.connections.router(server)?;
    let mut requests = Vec::new();
    for _ in 0..MAX_LOG_READS {
        let batch = router.read_request_log(offset).await?;
        let is_last = batch.len() < FULL_BATCH;
        for request in batch {
            if let Some(app) = app_by_port.get(&request.port) {
                requests.push((*app, request));
            }
        }
        if is_last {
            break;
        }
    }
    Ok(requests)
}

fn add_to_totals(
    totals: &mut HashMap<Id<App>, AppTotals>,
    sample: &ServerSample,
    previous_cpu: &HashMap<ProcessKey, u64>,
) {
    for (app, request) in &sample.requests {
        let total = totals.entry(*app).or_default();
        total.requests.record(request.status, request.duration, request.weight);
    }
    for (app, process, usage) in &sample.usage {
        let total = totals.entry(*app).or_default();
        if let Some(previous) = previous_cpu.get(process) {
            total.cpu_nanos += usage.cpu_nanos.saturating_sub(*previous);
        }
        total.memory_bytes += usage.memory_bytes;
    }
}

/// Stores a server's free space, unless the server has been removed meanwhile.
async fn store_disk_sample(tx: &mut Tx, server: &Server, free_megabytes: u64) -> Result<()> {
    if tx.find(server.entity.id).await?.is_some() {
        let sample = DiskSample {
            entity: Entity::new(),
            tenant_id: server.tenant_id,
            server_id: server.entity.id,
            free_megabytes,
        };
        tx.insert(&sample).await?;
    }
    Ok(())
}

/// Stores a sample for each app that still exists. `period` is the time that the totals cover.
async fn store_metrics(
    tx: &mut Tx,
    totals: HashMap<Id<App>, AppTotals>,
    period: Duration,
) -> Result<()> {
    let millis = period.as_millis().max(1) as u64;
    for (app_id, total) in totals {
        let Some(app) = tx.find(app_id).await? else { continue };
        let stats = total.requests.stats();
        let sample = MetricSample {
            entity: Entity::new(),
            tenant_id: app.tenant_id,
            app_id,
            millis,
            cpu: total.cpu_nanos / 1000 / millis,
            memory_bytes: total.memory_bytes,
            requests: stats.requests,
            errors: stats.errors,
            p95_ms: stats.p95_ms,
        };
        tx.insert(&sample).await?;
    }
    Ok(())
}
