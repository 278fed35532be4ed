//! Runs each worker on its own, and keeps a note of how it last did.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::task::JoinSet;

use super::{RunsOn, Worker, WorkerContext};
use crate::model::Timestamp;

/// Works until the context's `stop`, and then until the runs that are under way have ended.
pub async fn run_all(workers: Vec<(Arc<dyn Worker>, Duration)>, context: WorkerContext) {
    let services = &context.services;
    let is_here = |(worker, _): &(Arc<dyn Worker>, _)| {
        services.node.is_leader || worker.runs_on() == RunsOn::EveryNode
    };
    let repeated =
        |(worker, interval)| services.store.while_member(repeat(worker, interval, context.clone()));
    services.worker_statuses.clear();
    workers.into_iter().filter(is_here).map(repeated).collect::<JoinSet<_>>().join_all().await;
}

async fn repeat(worker: Arc<dyn Worker>, interval: Duration, context: WorkerContext) {
    let (name, services) = (worker.name(), &context.services);
    loop {
        services.worker_statuses.update(name, |status| {
            (status.running, status.interval_ms) = (true, interval.as_millis() as u64)
        });
        let error = match AssertUnwindSafe(worker.run(&context)).catch_unwind().await {
            Ok(ended) => ended.err().map(|error| format!("{error:#}")),
            Err(_) => Some("it panicked".into()),
        };
        if let Some(error) = &error {
            tracing::warn!(worker = name, "{error}");
        }
        services.worker_statuses.update(name, |status| {
            (status.running, status.last_run_at, status.last_error) =
                (false, Some(Timestamp::now()), error);
            status.runs += 1;
        });
        if interval.is_zero()
            || context.stop.run_until_cancelled(tokio::time::sleep(interval)).await.is_none()
        {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use super::*;
    use crate::deploy::Plugins;
    use crate::deploy::{ConnectionPool, Services};
    use crate::store::Store;

    /// Panics, then fails, and then asks for the shutdown that it outlasts.
    struct Erratic(&'static str, AtomicU32);

    #[async_trait::async_trait]
    impl Worker for Erratic {
        fn name(&self) -> &'static str {
            self.0
        }

        fn interval(&self) -> Duration {
            Duration::from_millis(u64::from(self.0 != "once"))
        }

        async fn run(&self, context: &WorkerContext) -> anyhow::Result<()> {
            match self.1.fetch_add(1, Ordering::SeqCst) {
                0 => panic!("on purpose"),
                1 => anyhow::bail!("on purpose"),
                _ => context.stop.cancel(),
            }
            tokio::task::yield_now().await;
            Ok(())
        }
    }

    #[tokio::test]
    async fn a_worker_outlives_its_errors_and_panics_and_a_zero_interval_runs_once() {
        let store = Store::for_tests("memory").await;
        let connections = Arc::new(ConnectionPool::new(store.clone(), "", "", "".into(), None));
        let services =
            Services::new(store.clone(), connections, Plugins::default(), "".as_ref(), "", "")
                .as_leader(&store);
        let workers =
            ["once", "often"].map(|name| Arc::new(Erratic(name, 0.into())) as Arc<dyn Worker>);
        let context = WorkerContext {
            services: services.clone(),
            retention: Default::default(),
            stop: Default::default(),
        };
        run_all(workers.map(|worker| (worker.clone(), worker.interval())).into(), context).await;
        let noted: Vec<_> = services
            .worker_statuses
            .list()
            .into_iter()
            .map(|status| (status.name, status.runs, status.last_error))
            .collect();
        assert_eq!(
            noted,
            [("often".into(), 3, None), ("once".into(), 1, Some("it panicked".into()))]
        );
    }
}
