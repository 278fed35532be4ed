//! Background workers: the work that Cutover does without being asked.

mod catch_up;
mod certificates;
mod gc;
mod health;
mod long_running;
mod per_app;
mod post_deploy;
mod reconciler;
mod scheduler;
mod statuses;
mod telemetry;
mod webhooks;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
pub use gc::Retention;
pub use scheduler::run_all;
use tokio_util::sync::CancellationToken;

use crate::deploy::Services;
use crate::model::{App, Server};
use crate::store::Database;

/// The nodes that run a worker.
#[derive(Clone, Copy, PartialEq)]
pub enum RunsOn {
    /// Only the leader runs the worker, so one copy of it runs in the whole installation.
    Leader,
    /// Each node runs the worker for the apps and servers on its own machine. The leader also
    /// covers all other servers.
    EveryNode,
}

/// A background job that `serve` repeats at an interval. With several nodes, the leader runs it.
///
/// Each call of [`run`](Self::run) is one *pass*. An error or a panic ends only that pass: it is
/// logged and shown by `cutover workers`, and the next pass starts after the usual interval.
#[async_trait]
pub trait Worker: Send + Sync {
    /// The worker's name in `cutover workers`, `serve --interval NAME=…`, the log and the metrics.
    fn name(&self) -> &'static str;

    /// The time from the end of one pass to the start of the next. With zero, there is only one
    /// pass. `serve --interval` overrides this.
    fn interval(&self) -> Duration;

    /// The nodes that run the worker.
    #[doc(hidden)]
    fn runs_on(&self) -> RunsOn {
        RunsOn::Leader
    }

    /// Does one pass. The first starts with `serve`. At shutdown, a pass gets 10 seconds to end.
    async fn run(&self, context: &WorkerContext) -> Result<()>;
}

/// What a [`Worker`] can use during a pass.
#[derive(Clone)]
pub struct WorkerContext {
    pub(crate) services: Arc<Services>,
    pub(crate) retention: Retention,
    pub(crate) stop: CancellationToken,
}

impl WorkerContext {
    /// Returns the database, for queries on the extension's own tables.
    pub fn database(&self) -> Database {
        Database(self.services.store.clone())
    }

    /// Runs `work` for every app that this node is responsible for.
    async fn for_each_app<F: Future<Output = Result<()>>>(
        &self,
        work: impl Fn(App) -> F,
    ) -> Result<()> {
        let mut apps = self.services.store.read().all::<App>().await?;
        apps.retain(|app| self.services.node.is_responsible_for(&app.node));
        per_app::for_each(apps, work).await
    }

    /// Returns the servers that this node is responsible for.
    async fn servers(&self) -> Result<Vec<Server>> {
        let mut servers = self.services.store.read().all::<Server>().await?;
        servers.retain(|server| self.services.node.is_responsible_for(&server.node));
        Ok(servers)
    }
}

pub fn built_in() -> Vec<Arc<dyn Worker>> {
    vec![
        Arc::new(reconciler::Reconciler),
        Arc::new(health::HealthRunner),
        Arc::new(telemetry::Telemetry::default()),
        Arc::new(gc::GarbageCollector::default()),
        Arc::new(certificates::CertificateRenewer),
        Arc::new(statuses::WORKER),
        Arc::new(webhooks::WORKER),
        Arc::new(catch_up::WORKER),
        Arc::new(post_deploy::WORKER),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_workers_that_send_for_the_whole_installation_are_limited_to_the_leader() {
        let mut workers = built_in();
        workers.retain(|worker| worker.runs_on() == RunsOn::Leader);
        let names: Vec<_> = workers.iter().map(|worker| worker.name()).collect();
        assert_eq!(names, ["statuses", "webhooks"]);
    }
}
