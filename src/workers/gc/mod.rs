//! The `gc` worker. It deletes only what Cutover created, and what no release or run still needs.

mod apps;
mod build_cache;
mod leftovers;
mod retention;

use std::time::{Duration, Instant};

use anyhow::Result;
use async_trait::async_trait;
pub use retention::Retention;
use retention::ago;
use tokio::sync::Mutex;

use super::{RunsOn, Worker, WorkerContext, per_app};
use crate::deploy::Services;
use crate::model::{App, AuditEntry, DiskSample, Event, MetricSample, Period};

/// The build cache is pruned less often than the rest. To list it, an older Docker also measures
/// every container and volume.
const PRUNE_INTERVAL: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct GarbageCollector {
    pruned_at: Mutex<Option<Instant>>,
}

#[async_trait]
impl Worker for GarbageCollector {
    fn name(&self) -> &'static str {
        "gc"
    }

    fn interval(&self) -> Duration {
        Duration::from_secs(300)
    }

    fn runs_on(&self) -> RunsOn {
        RunsOn::EveryNode
    }

    async fn run(&self, context: &WorkerContext) -> Result<()> {
        let services = &*context.services;
        let retention = context.retention;
        // Every node goes through every app, because any node may have built any of them.
        let all_apps = services.store.read().all::<App>().await?;
        // An installation on SQLite need not have a builder until it has an app.
        let has_builder = !all_apps.is_empty() || services.store.is_shared();
        let apps = per_app::for_each(all_apps, |app| apps::collect(services, app, retention)).await;
        if services.node.is_leader {
            delete_old_records(services, retention).await?;
        }
        // A failure in one of these steps does not skip the others.
        let mut result = leftovers::remove_checkouts_and_mirrors(services).await.and(apps);
        if has_builder {
            result = result.and(leftovers::remove_jobs(services).await);
        }
        result.and(self.prune_cache_if_due(services, retention.keep_cache).await)
    }
}

impl GarbageCollector {
    async fn prune_cache_if_due(&self, services: &Services, keep: Period) -> Result<()> {
        let mut pruned_at = self.pruned_at.lock().await;
        if pruned_at.is_some_and(|at| at.elapsed() < PRUNE_INTERVAL.min(keep.0)) {
            return Ok(());
        }
        let result = build_cache::prune(services, keep).await;
        *pruned_at = Some(Instant::now());
        result
    }
}

async fn delete_old_records(services: &Services, retention: Retention) -> Result<()> {
    let mut tx = services.store.begin().await?;
    tx.delete_older::<Event>(ago(retention.keep_history)).await?;
    tx.delete_older::<AuditEntry>(ago(retention.keep_history)).await?;
    tx.delete_older::<MetricSample>(ago(retention.keep_readings)).await?;
    tx.delete_older::<DiskSample>(ago(retention.keep_readings)).await?;
    tx.commit().await
}
