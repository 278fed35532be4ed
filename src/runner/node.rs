//! A node's work: the engine and the workers, for as long as it has a lease, and again under the next.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::deploy::Services;
use crate::engine::Engine;
use crate::host::retry;
use crate::model::Node;
use crate::stages::Stages;
use crate::store::Lock;
use crate::store::Store;
use crate::workers::{self, Retention, Worker, WorkerContext};

/// A node that has been silent for this long loses its work to the others.
pub const LEASE: Duration = Duration::from_secs(10);
/// How long runs and workers get to end after a signal. Runs that do not are taken up again.
const GRACE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(1);

pub struct NodeTasks {
    pub services: Arc<Services>,
    pub stages: Stages,
    pub node: Node,
    pub schedule: Vec<(Arc<dyn Worker>, Duration)>,
    pub retention: Retention,
    pub stop: CancellationToken,
}

impl NodeTasks {
    pub async fn join(&self) -> anyhow::Result<Store> {
        self.services.store.join(&self.node, LEASE).await
    }

    /// Works until `stop`, at first under the lease of `store`.
    pub async fn carry_out(self, mut store: Store) {
        let _relay =
            AbortOnDropHandle::new(tokio::spawn(self.services.store.clone().relay_notifications()));
        while !self.work_under(&store).await {
            tracing::warn!(
                "this node has lost its lease, so it has stopped its work and joins anew"
            );
            let Some(joined) = self.stop.run_until_cancelled(self.rejoin()).await else { return };
            store = joined;
        }
        if !matches!(tokio::time::timeout(RETRY, store.leave()).await, Ok(Ok(()))) {
            tracing::warn!(
                "cannot tell the other nodes: they take over when this one's lease ends"
            );
        }
    }

    /// `true` after `stop`, and `false` if the lease is lost before.
    async fn work_under(&self, store: &Store) -> bool {
        let engine = Engine::new(self.services.as_member(store), self.stages.clone())
            .work(self.stop.clone());
        let work = async { tokio::join!(engine, self.run_workers(store)) };
        let overdue = async {
            self.stop.cancelled().await;
            tokio::time::sleep(GRACE).await;
            tracing::warn!("some work has not ended: another node or the next start takes it up");
        };
        tokio::select! {
            () = store.renew_lease() => false,
            _ = store.while_member(work) => true,
            () = overdue => true,
        }
    }

    async fn rejoin(&self) -> Store {
        retry::forever(RETRY, || self.join(), |error| tracing::warn!("cannot join: {error:#}"))
            .await
    }

    /// Those for this machine until the node comes to lead, and from then on all.
    async fn run_workers(&self, store: &Store) {
        let run = |leads| {
            let (services, stop) = (
                if leads { self.services.as_leader(store) } else { self.services.as_member(store) },
                self.stop.clone(),
            );
            workers::run_all(
                self.schedule.clone(),
                WorkerContext { services, retention: self.retention, stop },
            )
        };
        let lead = retry::forever(RETRY, || store.lock(Lock::Leadership), drop);
        let follow = async {
            run(false).await;
            self.stop.cancelled().await;
        };
        let _leadership = match store.try_lock(Lock::Leadership).await {
            Ok(Some(hold)) => hold,
            _ => tokio::select! {
                hold = lead => hold,
                () = follow => return,
            },
        };
        if store.is_shared() {
            tracing::info!("this node leads the workers");
        }
        run(true).await;
        self.stop.cancelled().await;
    }
}
