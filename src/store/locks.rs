//! Locks that exclude other tasks of this process and, on PostgreSQL, other nodes.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, Weak};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::columns::{Column, text};
use super::membership::Lease;
use super::sql::autocommit;
use super::{Reader, Store, Tx};
use crate::host::retry::Retry;
use crate::model::{App, Id, Node, Run, Server, Tenant};

const FIRST_RETRY_DELAY: Duration = Duration::from_millis(20);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(1);

/// Every lock that Cutover takes.
///
/// **To avoid deadlock, take locks in the order of these variants**: a task that holds one may
/// wait only for those below it. Take all locks before a transaction begins. No lock is re-entrant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lock {
    /// Held by the leader, which runs the installation-wide background workers.
    Leadership,
    /// Held by the node that is executing a run.
    Run(Id<Run>),
    /// Held while the domains of one of the tenant's apps are edited.
    Tenant(Id<Tenant>),
    /// Held while an app's instances are changed outside a run, and while a run plans its rollout.
    App(Id<App>),
    /// Held while ports are allocated or freed, and so while apps are added, changed or removed.
    /// Removing a server or a tenant and changing a server's HTTPS settings take it too, so that
    /// no app or domain is added meanwhile. There is one for the whole installation.
    Ports,
    /// Held while the configuration of a server's router is changed.
    Server(Id<Server>),
}

impl Lock {
    /// The name of the lock's row in `leases`. Nodes of different versions must agree on it.
    fn name(self) -> String {
        match self {
            Self::Leadership => "leadership".into(),
            Self::Run(id) => id.to_string(),
            Self::Tenant(id) => id.to_string(),
            Self::App(id) => id.to_string(),
            Self::Ports => "arranging".into(),
            Self::Server(id) => id.to_string(),
        }
    }
}

/// The in-process mutex of each lock that is held or waited for.
pub(super) type Locks = std::sync::Mutex<HashMap<Lock, Weak<Mutex<()>>>>;

/// A held lock. It is released when the guard is dropped, or when its node loses its lease.
pub struct LockGuard {
    /// Both fields are emptied only as the lock is released.
    local: Option<OwnedMutexGuard<()>>,
    row: Option<LockRow>,
}

/// A row of `leases`, which keeps other nodes from taking the lock.
struct LockRow {
    store: Store,
    lease: Lease,
    lock: Lock,
}

impl Store {
    /// Waits until nobody else holds the lock, and takes it.
    pub async fn lock(&self, lock: Lock) -> Result<LockGuard> {
        let mut retry = Retry::doubling(FIRST_RETRY_DELAY, MAX_RETRY_DELAY);
        loop {
            let local = self.local_mutex(lock).lock_owned().await;
            if let Some(guard) = self.lock_across_nodes(lock, local).await? {
                return Ok(guard);
            }
            retry.wait().await;
        }
    }

    /// Takes the lock if nobody else holds it.
    pub async fn try_lock(&self, lock: Lock) -> Result<Option<LockGuard>> {
        let Ok(local) = self.local_mutex(lock).try_lock_owned() else { return Ok(None) };
        self.lock_across_nodes(lock, local).await
    }

    fn local_mutex(&self, lock: Lock) -> Arc<Mutex<()>> {
        let mut mutexes = self.locks.lock().unwrap_or_else(PoisonError::into_inner);
        mutexes.get(&lock).and_then(Weak::upgrade).unwrap_or_else(|| {
            let mutex = Arc::default();
            mutexes.retain(|_, mutex| mutex.strong_count() > 0);
            mutexes.insert(lock, Arc::downgrade(&mutex));
            mutex
        })
    }

    /// Extends a lock that this process holds to all nodes, unless another node holds it.
    async fn lock_across_nodes(
        &self,
        lock: Lock,
        local: OwnedMutexGuard<()>,
    ) -> Result<Option<LockGuard>> {
        if !self.is_postgres {
            return Ok(Some(LockGuard { local: Some(local), row: None }));
        }
        let lease = self.lease().await?;
        let node = lease.node;
        if self.read().holder(lock).await?.is_some_and(|holder| holder != node) {
            return Ok(None);
        }
        let row = LockRow { store: self.clone(), lease, lock };
        let guard = LockGuard { local: Some(local), row: Some(row) };
        let store = self.clone();
        // The task owns the guard, so the row cannot be written after a cancelled caller's release.
        let insert = tokio::spawn(async move {
            let mut tx = store.begin().await?;
            let sql = "INSERT INTO leases (name, node_id) VALUES ($1, $2) ON CONFLICT DO NOTHING";
            tx.execute(sql, &[text(&lock.name()), node.value()]).await?;
            let is_ours = tx.holder(lock).await? == Some(node);
            tx.commit().await?;
            Ok(is_ours.then_some(guard))
        });
        insert.await?
    }
}

impl Reader {
    /// The node that holds the lock. Always `None` on SQLite.
    pub async fn holder(&mut self, lock: Lock) -> Result<Option<Id<Node>>> {
        let sql = "SELECT node_id AS value FROM leases WHERE name = $1";
        self.value(sql, &[text(&lock.name())]).await
    }
}

impl LockRow {
    /// Deletes the row, retrying while the node's lease lasts, and only then frees the mutex.
    async fn delete(self, _local: Option<OwnedMutexGuard<()>>) {
        let sql = "DELETE FROM leases WHERE name = $1 AND node_id = $2";
        let key = [text(&self.lock.name()), self.lease.node.value()];
        while self.lease.until().is_some()
            && autocommit(&self.store.readers, sql, &key).await.is_err()
        {
            tokio::time::sleep(MAX_RETRY_DELAY).await;
        }
    }
}

impl LockGuard {
    /// Fails if the lock has been lost. Otherwise the lock cannot be lost until `tx` ends.
    pub async fn confirm(&self, tx: &mut Tx) -> Result<()> {
        let Some(row) = &self.row else { return Ok(()) };
        tx.require_member(row.lease.node).await
    }

    /// Releases the lock, and waits until others can take it. Dropping the guard does not wait.
    pub async fn release(mut self) {
        if let Some(row) = self.row.take() {
            tokio::spawn(row.delete(self.local.take())).await.ok();
        }
    }
}

impl Drop for LockGuard {
    fn drop(&mut self) {
        if let Some(row) = self.row.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(row.delete(self.local.take()));
        }
    }
}
