//! Having something to oneself, among the tasks of this process and among nodes.

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, Weak};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::columns::{Column, text};
use super::membership::Tenure;
use super::{Db, Store};
use crate::model::{Id, Node};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub(super) type Locks = std::sync::Mutex<HashMap<String, Weak<Mutex<()>>>>;

/// It ends when it is dropped, or when its node loses its lease.
pub struct Hold {
    /// Both are taken only as the hold ends.
    here: Option<OwnedMutexGuard<()>>,
    lease: Option<Lease>,
}

/// A row of `leases`.
struct Lease {
    store: Store,
    tenure: Tenure,
    name: String,
}

impl Store {
    fn lock(&self, name: &str) -> Arc<Mutex<()>> {
        let mut locks = self.locks.lock().unwrap_or_else(PoisonError::into_inner);
        locks.get(name).and_then(Weak::upgrade).unwrap_or_else(|| {
            let lock = Arc::default();
            locks.retain(|_, lock| lock.strong_count() > 0);
            locks.insert(name.into(), Arc::downgrade(&lock));
            lock
        })
    }

    /// Waits until nobody else has `what`.
    pub async fn hold(&self, what: impl ToString) -> Result<Hold> {
        let (name, mut pause) = (what.to_string(), FIRST_PAUSE);
        loop {
            if let Some(hold) = self.widen(&name, self.lock(&name).lock_owned().await).await? {
                return Ok(hold);
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    pub async fn try_hold(&self, what: impl ToString) -> Result<Option<Hold>> {
        let name = what.to_string();
        let Ok(here) = self.lock(&name).try_lock_owned() else { return Ok(None) };
        self.widen(&name, here).await
    }

    /// Makes a hold in this process one across all nodes, unless another has it.
    async fn widen(&self, name: &str, here: OwnedMutexGuard<()>) -> Result<Option<Hold>> {
        if !self.is_postgres {
            return Ok(Some(Hold { here: Some(here), lease: None }));
        }
        let (store, tenure, name) = (self.clone(), self.tenure().await?, name.to_owned());
        let node = tenure.node;
        if self.read().holder(&name).await?.is_some_and(|holder| holder != node) {
            return Ok(None);
        }
        let lease = Lease { store: store.clone(), tenure, name: name.clone() };
        let hold = Hold { here: Some(here), lease: Some(lease) };
        // A task of its own, so that the row cannot be written after a cancelled caller has let go.
        let taken = tokio::spawn(async move {
            let mut tx = store.begin().await?;
            let sql = "INSERT INTO leases (name, node_id) VALUES ($1, $2) ON CONFLICT DO NOTHING";
            tx.execute(sql, &[text(&name), node.value()]).await?;
            let is_ours = tx.holder(&name).await? == Some(node);
            tx.commit().await.map(|()| is_ours.then_some(hold))
        });
        taken.await?
    }
}

impl Db {
    pub async fn holder(&mut self, name: &str) -> Result<Option<Id<Node>>> {
        self.value("SELECT node_id AS value FROM leases WHERE name = $1", &[text(name)]).await
    }
}

impl Lease {
    async fn give_up(self, _here: Option<OwnedMutexGuard<()>>) {
        let sql = "DELETE FROM leases WHERE name = $1 AND node_id = $2";
        let row = [text(&self.name), self.tenure.node.value()];
        while self.tenure.until().is_some() && self.store.read().rows(sql, &row).await.is_err() {
            tokio::time::sleep(LONGEST_PAUSE).await;
        }
    }
}

impl Hold {
    /// Fails if the hold has been lost, and otherwise keeps it until the transaction ends.
    pub async fn confirm(&self, tx: &mut Db) -> Result<()> {
        let Some(lease) = &self.lease else { return Ok(()) };
        tx.require_member(lease.tenure.node).await
    }

    /// As dropping it, but others can have it by the time that this returns.
    pub async fn release(mut self) {
        if let Some(lease) = self.lease.take() {
            tokio::spawn(lease.give_up(self.here.take())).await.ok();
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let (Some(lease), Ok(runtime)) =
            (self.lease.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(lease.give_up(self.here.take()));
        }
    }
}
