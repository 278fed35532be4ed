//! The nodes that share a database. Each renews one lease, measured by the database's clock.
//!
//! When a node's lease expires, the other nodes delete it, which releases all of its locks. Three
//! things keep that node from doing harm: it stops by its own clock, which expires first; its
//! transactions are rejected; and its switches carry a [fencing token](Store::fence).

use std::future::poll_fn;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Poll;
use std::time::Duration;

use anyhow::{Result, ensure};
use tokio::time::{Instant, sleep, timeout_at};

use super::columns::{Column, Value, text};
use super::notifications::{NOTIFY, notify_arguments};
use super::sql::autocommit;
use super::{Reader, Store, Topic, Tx};
use crate::model::{Entity, Id, Node};

/// The SQL for the database's current time, in milliseconds since the Unix epoch.
const NOW: &str = "(EXTRACT(EPOCH FROM statement_timestamp()) * 1000)::BIGINT";
const RENEWALS_PER_LEASE: u32 = 5;

#[derive(Debug, thiserror::Error)]
#[error("this node has lost its lease")]
pub struct LeaseLost;

/// A node's membership of the cluster, from joining until the lease is lost.
#[derive(Clone)]
pub(super) struct Lease {
    pub node: Id<Node>,
    pub duration: Duration,
    /// When the lease expires by this machine's clock. This is `None` once the lease has been seen
    /// to expire, and nothing can extend it then.
    until: Arc<Mutex<Option<Instant>>>,
}

impl Lease {
    fn update_expiry(&self, change: impl FnOnce(Instant) -> Option<Instant>) -> Option<Instant> {
        let mut until = self.until.lock().unwrap_or_else(PoisonError::into_inner);
        *until = until.filter(|until| *until > Instant::now()).and_then(change);
        *until
    }

    /// Returns when the lease expires, or `None` if it has been lost.
    pub fn until(&self) -> Option<Instant> {
        self.update_expiry(Some)
    }
}

impl Store {
    /// Registers the node, and returns the store for the work that it does under the new lease.
    pub async fn join(&self, node: &Node, duration: Duration) -> Result<Self> {
        let node = Node { entity: Entity::new(), ..node.clone() };
        if !self.is_postgres {
            self.join_sqlite(&node).await?;
            return Ok(self.clone());
        }
        let deadline = Instant::now() + duration + duration / RENEWALS_PER_LEASE;
        loop {
            let requested_at = Instant::now();
            let mut tx = self.begin_unfenced().await?;
            // The data folder is locked, so any earlier process that used the same folder has
            // ended.
            let sql =
                format!("DELETE FROM nodes WHERE name = $1 AND (place = $2 OR expires_at < {NOW})");
            tx.execute(&sql, &[text(&node.name), text(&node.data_dir_id)]).await?;
            if let Some(duplicate) = tx.named::<Node>(&node.name).await? {
                ensure!(
                    requested_at < deadline,
                    "a node named {} is already running, at {}: each node needs a data folder of \
                     its own, so delete the file `node` from one that is a copy",
                    duplicate.name,
                    duplicate.url
                );
                drop(tx);
                tracing::info!(
                    "waiting for the lease of another node named {} to end",
                    duplicate.name
                );
                sleep(duration / RENEWALS_PER_LEASE).await;
                continue;
            }
            tx.insert(&node).await?;
            tx.execute(&renewal_sql(), &renewal_arguments(node.entity.id, duration)?).await?;
            tx.notify(Topic::Queue);
            tx.commit().await?;
            let until = Arc::new(Mutex::new(Some(requested_at + duration)));
            let lease = Some(Lease { node: node.entity.id, duration, until });
            self.latest_lease.send_replace(lease.clone());
            return Ok(Self { lease, ..self.clone() });
        }
    }

    /// Registers the only node of an SQLite database. That node needs no lease, and owns every
    /// local server even if it has been renamed.
    async fn join_sqlite(&self, node: &Node) -> Result<()> {
        let mut tx = self.begin().await?;
        tx.execute("DELETE FROM nodes", &[]).await?;
        for table in ["servers", "apps"] {
            tx.execute(
                &format!("UPDATE {table} SET node = $1 WHERE node <> $1"),
                &[text(&node.name)],
            )
            .await?;
        }
        tx.insert(node).await?;
        tx.commit().await
    }

    /// Keeps renewing the lease, and deletes the nodes that have not renewed theirs. Returns when
    /// the lease is lost.
    pub async fn renew_lease(&self) {
        let Some(lease) = &self.lease else { return std::future::pending().await };
        // After a database outage, the other nodes get time to renew before they count as dead.
        let mut delete_from = Instant::now();
        while let Some(until) = lease.until() {
            let requested_at = Instant::now();
            let may_delete = requested_at >= delete_from;
            match timeout_at(until, self.heartbeat(lease, may_delete)).await {
                Ok(Ok(is_member)) => {
                    lease.update_expiry(|_| is_member.then_some(requested_at + lease.duration));
                }
                Ok(Err(error)) => {
                    tracing::warn!("cannot renew this node's lease: {error:#}");
                    delete_from = Instant::now() + lease.duration / 2;
                }
                Err(_) => {}
            }
            if let Some(until) = lease.until() {
                tokio::time::sleep_until(
                    until.min(requested_at + lease.duration / RENEWALS_PER_LEASE),
                )
                .await;
            }
        }
    }

    /// Renews the lease once, and returns whether the node is still a member.
    async fn heartbeat(&self, lease: &Lease, may_delete: bool) -> Result<bool> {
        // Each statement commits by itself, so a node that is paused here holds no lock.
        let arguments = renewal_arguments(lease.node, lease.duration)?;
        let is_member = !autocommit(&self.heartbeat, &renewal_sql(), &arguments).await?.is_empty();
        if is_member && may_delete {
            let sql = format!(
                "DELETE FROM nodes WHERE id IN
                 (SELECT id FROM nodes WHERE expires_at < {NOW} FOR UPDATE SKIP LOCKED)
                 RETURNING name AS value"
            );
            for row in autocommit(&self.heartbeat, &sql, &[]).await? {
                let name = String::required(&row, "value")?;
                tracing::warn!("the node {name} did not renew its lease: taking over its work");
                autocommit(&self.heartbeat, NOTIFY, &notify_arguments(&[Topic::Queue])).await?;
            }
        }
        Ok(is_member)
    }

    /// Deletes the node, so that the other nodes can take over its work at once.
    pub async fn leave(&self) -> Result<()> {
        let Some(lease) = &self.lease else { return Ok(()) };
        lease.update_expiry(|_| None);
        let mut tx = self.begin_unfenced().await?;
        tx.delete(lease.node).await?;
        tx.notify(Topic::Queue);
        tx.commit().await
    }

    /// Runs `work`, and never polls it again once the lease has expired. Otherwise a process that
    /// resumes from a pause would continue until it noticed.
    pub fn while_member<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        let lease = self.lease.clone();
        let mut work = Box::pin(work);
        poll_fn(move |context| match &lease {
            Some(lease) if lease.until().is_none() => Poll::Pending,
            _ => work.as_mut().poll(context),
        })
    }

    /// Returns a fencing token: the database's time, read while the node is still a member.
    ///
    /// A node that takes over the work reads a later time, so a server can tell a stale switch from
    /// a new one. The result is `None` on SQLite, which has only one node.
    pub async fn fence(&self) -> Result<Option<u64>> {
        if !self.is_postgres {
            return Ok(None);
        }
        let sql = format!("SELECT {NOW} AS value FROM nodes WHERE id = $1");
        let node = self.lease().await?.node;
        Ok(Some(self.read().value(&sql, &[node.value()]).await?.ok_or(LeaseLost)?))
    }

    /// Returns the lease that this store works under. A store that has none, such as a request's,
    /// waits for the node's current lease.
    pub(super) async fn lease(&self) -> Result<Lease> {
        if let Some(lease) = &self.lease {
            return Ok(lease.clone());
        }
        let mut latest = self.latest_lease.subscribe();
        let valid =
            latest.wait_for(|lease| lease.as_ref().is_some_and(|lease| lease.until().is_some()));
        let lease = tokio::time::timeout(super::CONNECT_TIMEOUT, valid)
            .await
            .map_err(|_| LeaseLost)??
            .clone();
        Ok(lease.ok_or(LeaseLost)?)
    }
}

fn renewal_sql() -> String {
    format!("UPDATE nodes SET expires_at = {NOW} + $2 WHERE id = $1 RETURNING id")
}

fn renewal_arguments(node: Id<Node>, duration: Duration) -> Result<[Value; 2]> {
    Ok([node.value(), u64::try_from(duration.as_millis())?.value()])
}

impl Reader {
    /// Returns the nodes that have an unexpired lease on a shared database.
    pub async fn live_nodes(&mut self) -> Result<Vec<Node>> {
        if !self.store.is_postgres {
            return Ok(Vec::new());
        }
        self.select(&format!("expires_at >= {NOW}"), &[]).await
    }
}

impl Tx {
    /// Fails unless the node is a member, and keeps it one until the transaction ends.
    pub(super) async fn require_member(&mut self, node: Id<Node>) -> Result<()> {
        let found =
            self.rows("SELECT id FROM nodes WHERE id = $1 FOR KEY SHARE", &[node.value()]).await?;
        if found.is_empty() {
            return Err(LeaseLost.into());
        }
        Ok(())
    }
}
