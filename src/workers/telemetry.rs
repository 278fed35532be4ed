//! Takes readings: each app's CPU, memory and requests, and each server's disk.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use futures_util::future::join_all;
use tokio::sync::Mutex;

use super::{RunsOn, Worker, WorkerContext};
use crate::deploy::Services;
use crate::model::{App, DiskSample, Entity, Id, MetricSample, Placement, Seat, Server, Timestamp};
use crate::router::LoggedRequest;
use crate::runtime::Usage;
use crate::strategy::verdict::RequestCounter;

/// How many parts of a server's record of requests are read in one go.
const MOST_READS: usize = 16;

#[derive(Default)]
pub struct Telemetry(Mutex<Last>);

type InstanceKey = (Id<Placement>, Seat);

/// Where the last run left off.
#[derive(Default)]
struct Last {
    at: Option<Timestamp>,
    places: HashMap<Id<Server>, Option<u64>>,
    cpu_nanos: HashMap<InstanceKey, u64>,
}

/// What one server had to tell.
#[derive(Default)]
struct Taken {
    place: Option<u64>,
    free_megabytes: u64,
    requests: Vec<(Id<App>, LoggedRequest)>,
    usage: Vec<(Id<App>, InstanceKey, Usage)>,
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
        let (services, mut last) = (&*context.services, self.0.lock().await);
        let servers = context.servers().await?;
        let taken = join_all(servers.iter().map(|server| {
            take(services, server, last.places.get(&server.entity.id).copied().flatten())
        }))
        .await;
        let now = Timestamp::now();
        let millis = last.at.replace(now).map(|at| now.since(at).as_millis().max(1) as u64);
        let (earlier, mut trouble) = (std::mem::take(&mut last.cpu_nanos), Ok(()));
        let mut totals = HashMap::<Id<App>, (RequestCounter, u64, u64)>::new();

        let mut tx = services.store.begin().await?;
        for (server, taken) in servers.iter().zip(taken) {
            let Ok(Taken { place, free_megabytes, requests, usage }) =
                taken.map_err(|error| trouble = Err(error.context(server.name.clone())))
            else {
                continue;
            };
            last.places.insert(server.entity.id, place);
            requests.into_iter().for_each(|(app, sample)| {
                totals.entry(app).or_default().0.record(
                    sample.status,
                    sample.duration,
                    sample.weight,
                )
            });
            for (app, instance, usage) in usage {
                let (_, cpu_nanos, memory) = totals.entry(app).or_default();
                *cpu_nanos += earlier
                    .get(&instance)
                    .map_or(0, |earlier| usage.cpu_nanos.saturating_sub(*earlier));
                *memory += usage.memory_bytes;
                last.cpu_nanos.insert(instance, usage.cpu_nanos);
            }
            if tx.find(server.entity.id).await?.is_some() {
                tx.insert(&DiskSample {
                    entity: Entity::new(),
                    tenant_id: server.tenant_id,
                    server_id: server.entity.id,
                    free_megabytes,
                })
                .await?;
            }
        }
        for (app_id, (tally, cpu_nanos, memory_bytes)) in totals {
            let (Some(app), Some(millis), figures) =
                (tx.find(app_id).await?, millis, tally.stats())
            else {
                continue;
            };
            tx.insert(&MetricSample {
                entity: Entity::new(),
                tenant_id: app.tenant_id,
                app_id,
                millis,
                cpu: cpu_nanos / 1000 / millis,
                memory_bytes,
                requests: figures.requests,
                errors: figures.errors,
                p95_ms: figures.p95_ms,
            })
            .await?;
        }
        tx.commit().await.and(trouble)
    }
}

async fn take(services: &Services, server: &Server, place: Option<u64>) -> Result<Taken> {
    let (mut db, connections) = (services.store.read(), &services.connections);
    let placements: Vec<Placement> = db.owned(server.entity.id).await?;
    let mut taken = Taken {
        place,
        free_megabytes: connections.host(server)?.free_megabytes().await?,
        ..Taken::default()
    };
    let owners: HashMap<_, _> = placements
        .iter()
        .flat_map(|placed| placed.ports().into_iter().map(|port| (port, placed.app_id)))
        .collect();
    let router = connections.router(server)?;
    for _ in 0..MOST_READS {
        let samples = router.read_request_log(&mut taken.place).await?;
        let is_last = samples.len() < 1000;
        taken.requests.extend(
            samples.into_iter().filter_map(|sample| Some((*owners.get(&sample.port)?, sample))),
        );
        if is_last {
            break;
        }
    }
    for placement in placements {
        let Some(app) = db.find(placement.app_id).await? else { continue };
        let Some((release, slot)) = db.live_release(&app).await?.zip(app.live_slot()) else {
            continue;
        };
        let runtime = connections.runtime(server, release.service.runtime).await?;
        for seat in release.service.seats(slot) {
            let usage = runtime
                .usage(crate::runtime::Instance { app: &app, seat: &seat, port: None })
                .await?;
            taken.usage.push((app.entity.id, (placement.entity.id, seat), usage));
        }
    }
    Ok(taken)
}
