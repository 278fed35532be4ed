//! Runs each worker in its own task, and records the result of its last pass.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::task::JoinSet;
use tracing::Instrument;

use super::{RunsOn, Worker, WorkerContext};
use crate::model::Timestamp;

/// Runs each worker that belongs on this node, at the given interval. Returns once the context's
/// `stop` is cancelled and the passes in progress have ended.
pub async fn run_all(workers: Vec<(Arc<dyn Worker>, Duration)>, context: WorkerContext) {
    let services = &context.services;
    services.worker_statuses.clear();
    let mut tasks = JoinSet::new();
    for (worker, interval) in workers {
        if services.node.is_leader || worker.runs_on() == RunsOn::EveryNode {
            tasks.spawn(services.store.while_member(repeat(worker, interval, context.clone())));
        }
    }
    tasks.join_all().await;
}

async fn repeat(worker: Arc<dyn Worker>, interval: Duration, context: WorkerContext) {
    loop {
        // The span has the `ERROR` level so that it is kept under any log level.
        let span = tracing::error_span!("worker", name = %worker.name());
        run_pass(&*worker, interval, &context).instrument(span).await;
        if interval.is_zero() {
            return;
        }
        if context.stop.run_until_cancelled(tokio::time::sleep(interval)).await.is_none() {
            return;
        }
    }
}

async fn run_pass(worker: &dyn Worker, interval: Duration, context: &WorkerContext) {
    let name = worker.name();
    let statuses = &context.services.worker_statuses;
    statuses.update(name, |status| {
        status.running = true;
        status.interval_ms = interval.as_millis() as u64;
    });
    let error = match AssertUnwindSafe(worker.run(context)).catch_unwind().await {
        Ok(result) => result.err().map(|error| format!("{error:#}")),
        Err(_) => Some("it panicked".into()),
    };
    if let Some(error) = &error {
        tracing::warn!(worker = name, "{error}");
    }
    statuses.update(name, |status| {
        status.running = false;
        status.last_run_at = Some(Timestamp::now());
        status.last_error = error;
        status.runs += 1;
    });
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use super::*;
    use crate::deploy::{ConnectionPool, Plugins, Services};
    use crate::store::Store;

    /// Panics in its first pass and fails in its second. Its third starts the shutdown, and
    /// succeeds after that.
    struct FlakyWorker {
        name: &'static str,
        passes: AtomicU32,
    }

    #[async_trait::async_trait]
    impl Worker for FlakyWorker {
        fn name(&self) -> &'static str {
            self.name
        }

        fn interval(&self) -> Duration {
            if self.name == "once" { Duration::ZERO } else { Duration::from_millis(1) }
        }

        async fn run(&self, context: &WorkerContext) -> anyhow::Result<()> {
            match self.passes.fetch_add(1, Ordering::SeqCst) {
                0 => panic!("on purpose"),
                1 => anyhow::bail!("on purpose"),
                _ => context.stop.cancel(),
            }
            tokio::task::yield_now().await;
            Ok(())
        }
    }

    #[tokio::test]
    async fn a_worker_survives_its_errors_and_panics_and_a_zero_interval_runs_once() {
        let store = Store::for_tests("memory").await;
        let connections = Arc::new(ConnectionPool::new(store.clone(), "", "", "".into(), None));
        let services =
            Services::new(store.clone(), connections, Plugins::default(), "".as_ref(), "", "")
                .as_leader(&store);
        let workers = ["once", "often"].map(|name| {
            let worker: Arc<dyn Worker> = Arc::new(FlakyWorker { name, passes: 0.into() });
            let interval = worker.interval();
            (worker, interval)
        });
        let context = WorkerContext {
            services: services.clone(),
            retention: Default::default(),
            stop: Default::default(),
        };
        run_all(workers.into(), context).await;
        let statuses: Vec<_> = services
            .worker_statuses
            .list()
            .into_iter()
            .map(|status| (status.name, status.runs, status.last_error))
            .collect();
        assert_eq!(
            statuses,
            [("often".into(), 3, None), ("once".into(), 1, Some("it panicked".into()))]
        );
    }
}
