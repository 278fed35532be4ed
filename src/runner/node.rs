//! Runs a node's engine and background workers while it has a lease, and rejoins if it loses one.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::deploy::Services;
use crate::engine::Engine;
use crate::host::{retry, test_timeouts};
use crate::model::Node;
use crate::stages::Stages;
use crate::store::{Lock, Store};
use crate::workers::{self, Retention, Worker, WorkerContext};

/// The other nodes take over the work of a node that has not renewed its lease for this long.
const LEASE_DURATION: Duration = Duration::from_secs(10);
/// How long runs and workers get to end after a signal. A run that does not end is resumed later.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a node that is shutting down may take to release its lease.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// The background workers, each with its interval.
pub type Schedule = Vec<(Arc<dyn Worker>, Duration)>;

/// Everything that a node runs, apart from the HTTP server.
pub struct NodeTasks {
    pub services: Arc<Services>,
    pub stages: Stages,
    pub node: Node,
    pub schedule: Schedule,
    pub retention: Retention,
    /// Cancelling this token shuts the node down.
    pub stop: CancellationToken,
}

/// Why a node stopped working under a lease.
#[derive(PartialEq)]
enum StopReason {
    Shutdown,
    LeaseLost,
}

impl NodeTasks {
    /// Registers the node, and returns the store to use under its new lease.
    pub async fn join(&self) -> anyhow::Result<Store> {
        self.services.store.join(&self.node, test_timeouts::get("lease", LEASE_DURATION)).await
    }

    /// Runs until `stop` is cancelled. `store` comes from [`Self::join`], and has the first lease.
    pub async fn run(self, mut store: Store) {
        let relay = self.services.store.clone().relay_notifications();
        let _relay = AbortOnDropHandle::new(tokio::spawn(relay));
        while self.run_under_lease(&store).await == StopReason::LeaseLost {
            tracing::warn!(
                "this node has lost its lease, so it has stopped its work and is rejoining"
            );
            let Some(rejoined) = self.stop.run_until_cancelled(self.rejoin()).await else { return };
            store = rejoined;
        }
        let timeout = test_timeouts::get("leave", LEAVE_TIMEOUT);
        if !matches!(tokio::time::timeout(timeout, store.leave()).await, Ok(Ok(()))) {
            tracing::warn!(
                "cannot release this node's lease: the other nodes take over when it expires"
            );
        }
    }

    async fn run_under_lease(&self, store: &Store) -> StopReason {
        let engine = Engine::new(self.services.as_member(store), self.stages.clone())
            .work(self.stop.clone());
        let work = async { tokio::join!(engine, self.run_workers(store)) };
        let shutdown_timeout = async {
            self.stop.cancelled().await;
            tokio::time::sleep(test_timeouts::get("shutdown", SHUTDOWN_TIMEOUT)).await;
            tracing::warn!(
                "work is unfinished at shutdown: another node or the next start resumes it"
            );
        };
        tokio::select! {
            () = store.renew_lease() => StopReason::LeaseLost,
            _ = store.while_member(work) => StopReason::Shutdown,
            () = shutdown_timeout => StopReason::Shutdown,
        }
    }

    async fn rejoin(&self) -> Store {
        let report = |error| tracing::warn!("this node cannot rejoin: {error:#}");
        retry::forever(RETRY_INTERVAL, || self.join(), report).await
    }

    /// Runs the workers for this machine until the node becomes the leader, and then all workers.
    async fn run_workers(&self, store: &Store) {
        let wait_for_leadership =
            retry::forever(RETRY_INTERVAL, || store.lock(Lock::Leadership), drop);
        let as_member = async { self.run_workers_until_stop(self.services.as_member(store)).await };
        let _leadership = match store.try_lock(Lock::Leadership).await {
            Ok(Some(guard)) => guard,
            _ => tokio::select! {
                guard = wait_for_leadership => guard,
                () = as_member => return,
            },
        };
        if store.is_shared() {
            tracing::info!("this node leads the background workers");
        }
        self.run_workers_until_stop(self.services.as_leader(store)).await;
    }

    async fn run_workers_until_stop(&self, services: Arc<Services>) {
        let context =
            WorkerContext { services, retention: self.retention, stop: self.stop.clone() };
        workers::run_all(self.schedule.clone(), context).await;
        self.stop.cancelled().await;
    }
}
