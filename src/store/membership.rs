//! The nodes that share a database. Each renews one lease, on the database's clock.
//!
//! A node whose lease has run out is deleted by the others, and all that it held goes with it.
//! Three things keep it from doing harm: it stops by its own clock, which runs out first; its
//! transactions are refused; and its switches carry a [fence](Store::fence).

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

const NOW: &str = "(EXTRACT(EPOCH FROM statement_timestamp()) * 1000)::BIGINT";
const RENEWALS_PER_LEASE: u32 = 5;

#[derive(Debug, thiserror::Error)]
#[error("this node has lost its lease")]
pub struct LeaseLost;

/// A node's time in the cluster, from joining to losing its lease.
#[derive(Clone)]
pub(super) struct Lease {
    pub node: Id<Node>,
    pub lease: Duration,
    /// By this machine's clock. Once it has been seen to pass, nothing extends it.
    until: Arc<Mutex<Option<Instant>>>,
}

impl Lease {
    fn change(&self, change: impl FnOnce(Instant) -> Option<Instant>) -> Option<Instant> {
        let mut until = self.until.lock().unwrap_or_else(PoisonError::into_inner);
        *until = until.filter(|until| *until > Instant::now()).and_then(change);
        *until
    }

    pub fn until(&self) -> Option<Instant> {
        self.change(Some)
    }
}

impl Store {
    /// Enters the node, and returns the store for the work that it does under this lease.
    pub async fn join(&self, node: &Node, lease: Duration) -> Result<Self> {
        let node = Node { entity: Entity::new(), ..node.clone() };
        if !self.is_postgres {
            return self.join_alone(&node).await.map(|()| self.clone());
        }
        let patience = Instant::now() + lease + lease / RENEWALS_PER_LEASE;
        loop {
            let (asked, mut tx) = (Instant::now(), self.begin_unfenced().await?);
            // The data folder is locked, so whoever had this one has ended.
            let sql =
                format!("DELETE FROM nodes WHERE name = $1 AND (place = $2 OR expires_at < {NOW})");
            tx.execute(&sql, &[text(&node.name), text(&node.data_dir_id)]).await?;
            if let Some(twin) = tx.named::<Node>(&node.name).await? {
                ensure!(
                    asked < patience,
                    "a node named {} is already running, at {}: each node needs a data folder of \
                     its own, so delete the file `node` from one that is a copy",
                    twin.name,
                    twin.url
                );
                drop(tx);
                tracing::info!("waiting for the lease of another node named {} to end", twin.name);
                sleep(lease / RENEWALS_PER_LEASE).await;
                continue;
            }
            tx.insert(&node).await?;
            tx.execute(&renewal_sql(), &renewal_arguments(node.entity.id, lease)?).await?;
            tx.notify(Topic::Queue);
            tx.commit().await?;
            let until = Arc::new(Mutex::new(Some(asked + lease)));
            let lease = Some(Lease { node: node.entity.id, lease, until });
            self.latest_lease.send_replace(lease.clone());
            return Ok(Self { lease, ..self.clone() });
        }
    }

    /// SQLite has one node, which needs no lease and has every local server, whatever it is called now.
    async fn join_alone(&self, node: &Node) -> Result<()> {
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

    /// Renews the lease, and deletes the nodes that have not renewed theirs. Ends when the lease is lost.
    pub async fn renew_lease(&self) {
        let Some(lease) = &self.lease else { return std::future::pending().await };
        // After the database was away, the others get time to renew before they are taken for dead.
        let mut trusted_from = Instant::now();
        while let Some(until) = lease.until() {
            let asked = Instant::now();
            match timeout_at(until, self.beat(lease, asked >= trusted_from)).await {
                Ok(Ok(is_member)) => _ = lease.change(|_| is_member.then_some(asked + lease.lease)),
                Ok(Err(error)) => {
                    tracing::warn!("cannot renew this node's lease: {error:#}");
                    trusted_from = Instant::now() + lease.lease / 2;
                }
                Err(_) => {}
            }
            if let Some(until) = lease.until() {
                tokio::time::sleep_until(until.min(asked + lease.lease / RENEWALS_PER_LEASE)).await;
            }
        }
    }

    /// Whether the node is still a member.
    async fn beat(&self, lease: &Lease, may_delete: bool) -> Result<bool> {
        // Each statement commits by itself, so a node that is paused here holds no lock.
        let arguments = renewal_arguments(lease.node, lease.lease)?;
        let is_member = !autocommit(&self.heartbeat, &renewal_sql(), &arguments).await?.is_empty();
        if is_member && may_delete {
            let sql = format!(
                "DELETE FROM nodes WHERE id IN
                 (SELECT id FROM nodes WHERE expires_at < {NOW} FOR UPDATE SKIP LOCKED) RETURNING name AS value"
            );
            for row in autocommit(&self.heartbeat, &sql, &[]).await? {
                let name = String::required(&row, "value")?;
                tracing::warn!("the node {name} has gone silent, so its work is taken over");
                autocommit(&self.heartbeat, NOTIFY, &notify_arguments(&[Topic::Queue])).await?;
            }
        }
        Ok(is_member)
    }

    /// Hands all that the node holds to the others at once.
    pub async fn leave(&self) -> Result<()> {
        let Some(lease) = &self.lease else { return Ok(()) };
        lease.change(|_| None);
        let mut tx = self.begin_unfenced().await?;
        tx.delete(lease.node).await?;
        tx.notify(Topic::Queue);
        tx.commit().await
    }

    /// Does `work`, but not one step more once the lease has run out: a process that wakes from a
    /// pause would otherwise go on until it noticed.
    pub fn while_member<F: Future>(&self, work: F) -> impl Future<Output = F::Output> + use<F> {
        let (lease, mut work) = (self.lease.clone(), Box::pin(work));
        poll_fn(move |context| match &lease {
            Some(lease) if lease.until().is_none() => Poll::Pending,
            _ => work.as_mut().poll(context),
        })
    }

    /// The database's time, read while the node is still a member. Whoever takes its work over reads
    /// a later one, so a server can tell a late switch from a new one. `None` where there is only one node.
    pub async fn fence(&self) -> Result<Option<u64>> {
        if !self.is_postgres {
            return Ok(None);
        }
        let sql = format!("SELECT {NOW} AS value FROM nodes WHERE id = $1");
        let node = self.lease().await?.node;
        Ok(Some(self.read().value(&sql, &[node.value()]).await?.ok_or(LeaseLost)?))
    }

    /// The one that this store works under, or for a request, the node's present one.
    pub(super) async fn lease(&self) -> Result<Lease> {
        if let Some(lease) = &self.lease {
            return Ok(lease.clone());
        }
        let mut latest = self.latest_lease.subscribe();
        let valid =
            latest.wait_for(|lease| lease.as_ref().is_some_and(|lease| lease.until().is_some()));
        let lease =
            tokio::time::timeout(super::PATIENCE, valid).await.map_err(|_| LeaseLost)??.clone();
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
    /// Those that are serving a shared database now.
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
        Ok(found.first().map(drop).ok_or(LeaseLost)?)
    }
}
