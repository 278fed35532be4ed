//! Work that nobody asks for.

mod catch_up;
mod certificates;
mod collector;
mod health;
mod long_running;
mod notifier;
mod outbox;
mod per_app;
mod post_deploy;
mod reconciler;
mod scheduler;
mod telemetry;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
pub use collector::Retention;
use futures_util::{FutureExt, StreamExt, stream};
pub use scheduler::run_all;
use tokio_util::sync::CancellationToken;

use crate::deploy::Services;
use crate::model::{App, Server};
use crate::store::Database;

/// How many apps a worker deals with at once.
const MOST_AT_ONCE: usize = 8;

/// The nodes that run a worker.
#[derive(Clone, Copy, PartialEq)]
pub enum RunsOn {
    /// Only the leader runs the worker, so one instance of it runs in the whole installation.
    Leader,
    /// Each node runs the worker for the apps and servers on its own machine. The leader's
    /// instance also covers all other servers.
    EveryNode,
}

/// Something that `serve` does again and again, on one node. An error or a panic ends only that one run.
#[async_trait]
pub trait Worker: Send + Sync {
    fn name(&self) -> &'static str;

    /// The time from the end of one run to the start of the next. Zero runs it once.
    fn interval(&self) -> Duration;

    #[doc(hidden)]
    fn runs_on(&self) -> RunsOn {
        RunsOn::Leader
    }

    /// The first run starts with `serve`. At shutdown, a run gets 10 seconds to end.
    async fn run(&self, context: &WorkerContext) -> Result<()>;
}

/// What a [`Worker`] is given.
#[derive(Clone)]
pub struct WorkerContext {
    pub(crate) services: Arc<Services>,
    pub(crate) retention: Retention,
    pub(crate) stop: CancellationToken,
}

impl WorkerContext {
    pub fn database(&self) -> Database {
        Database(self.services.store.clone())
    }

    /// Does `work` for every app that this node looks after.
    async fn for_each_app<F: Future<Output = Result<()>>>(
        &self,
        work: impl Fn(App) -> F,
    ) -> Result<()> {
        let mut apps = self.services.store.read().all::<App>().await?;
        apps.retain(|app| self.services.node.is_responsible_for(&app.node));
        for_each(apps, work).await
    }

    async fn servers(&self) -> Result<Vec<Server>> {
        let mut servers = self.services.store.read().all::<Server>().await?;
        servers.retain(|server| self.services.node.is_responsible_for(&server.node));
        Ok(servers)
    }
}

/// One app's error keeps none of the others from its turn.
async fn for_each<F: Future<Output = Result<()>>>(
    apps: Vec<App>,
    work: impl Fn(App) -> F,
) -> Result<()> {
    let named = |app: App| {
        let name = app.name.clone();
        work(app).map(|done| done.map_err(|error| error.context(name)))
    };
    let done: Vec<_> = stream::iter(apps).map(named).buffer_unordered(MOST_AT_ONCE).collect().await;
    done.into_iter().collect()
}

pub fn built_in() -> Vec<Arc<dyn Worker>> {
    vec![
        Arc::new(reconciler::Reconciler),
        Arc::new(health::HealthRunner),
        Arc::new(telemetry::Telemetry::default()),
        Arc::new(collector::GarbageCollector::default()),
        Arc::new(certificates::CertificateRenewer),
        Arc::new(outbox::WORKER),
        Arc::new(notifier::WORKER),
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
