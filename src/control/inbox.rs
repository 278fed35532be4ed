//! Stores verified webhook deliveries with group commit.
//!
//! The deliveries that arrive for an app during one commit are all stored by the next.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::sync::{Notify, oneshot};

use super::deliveries::{IncomingDelivery, commit_batch};
use crate::host::retry::Retry;
use crate::model::{App, Delivery, Id};
use crate::store::{Store, is_outage};

const MAX_BATCH_SIZE: usize = 256;
/// The number of concurrent senders that counts as a burst.
const BURST_SENDERS: usize = 4;
/// During a burst, how long the next batch waits for the senders that have just had a response.
/// The wait pays off because most of a commit's cost is the same for any batch size.
const BATCH_DELAY: Duration = Duration::from_millis(6);
/// How long to retry during a database outage, because forges do not retry. After a longer outage
/// the node has lost its lease, and it looks for missed pushes when it rejoins.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(12);
const OUTAGE_RETRY_INTERVAL: Duration = Duration::from_millis(200);

type Reply = oneshot::Sender<Result<Delivery>>;
type Waiting = (IncomingDelivery, Reply);

pub struct Inbox {
    store: Store,
    /// An app has an entry for exactly as long as a task is committing its deliveries.
    waiting: Mutex<HashMap<Id<App>, Vec<Waiting>>>,
    arrived: Notify,
}

impl Inbox {
    pub fn new(store: Store) -> Arc<Self> {
        Arc::new(Self { store, waiting: Mutex::default(), arrived: Notify::new() })
    }

    fn waiting(&self) -> MutexGuard<'_, HashMap<Id<App>, Vec<Waiting>>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Stores a delivery, and its run if it has one. Both are on disk when this returns.
    pub async fn store(
        self: &Arc<Self>,
        app: Id<App>,
        incoming: IncomingDelivery,
    ) -> Result<Delivery> {
        let (reply, stored) = oneshot::channel();
        match self.waiting().entry(app) {
            Entry::Occupied(others) => others.into_mut().push((incoming, reply)),
            Entry::Vacant(entry) => {
                entry.insert(vec![(incoming, reply)]);
                tokio::spawn(self.clone().commit_all(app));
            }
        }
        self.arrived.notify_waiters();
        stored.await?
    }

    fn count(&self, app: Id<App>) -> usize {
        self.waiting().get(&app).map_or(0, Vec::len)
    }

    async fn wait_for_senders(&self, app: Id<App>, senders: usize) {
        loop {
            let arrived = self.arrived.notified();
            if self.count(app) >= senders.min(MAX_BATCH_SIZE) {
                return;
            }
            arrived.await;
        }
    }

    /// Takes the app's next batch. If there is none, this removes the app's entry.
    fn next_batch(&self, app: Id<App>) -> Option<Vec<Waiting>> {
        let mut all = self.waiting();
        let Some(waiting) = all.get_mut(&app).filter(|waiting| !waiting.is_empty()) else {
            all.remove(&app);
            return None;
        };
        Some(waiting.drain(..waiting.len().min(MAX_BATCH_SIZE)).collect())
    }

    /// Commits the app's deliveries in batches, until none is waiting.
    async fn commit_all(self: Arc<Self>, app: Id<App>) {
        while let Some(batch) = self.next_batch(app) {
            let (incoming, replies): (Vec<_>, Vec<_>) = batch.into_iter().unzip();

            // The commit has its own task, so that even a panic does not end this loop.
            let store = self.store.clone();
            let commit = tokio::spawn(async move {
                retry_during_outage(|| commit_batch(&store, app, &incoming)).await
            });
            let stored = commit.await.map_err(anyhow::Error::from).flatten();

            let senders = replies.len() + self.count(app);
            let is_burst = senders >= BURST_SENDERS;
            if is_burst {
                self.store.record_push_burst();
            }
            send_replies(replies, stored);
            if is_burst {
                tokio::time::timeout(BATCH_DELAY, self.wait_for_senders(app, senders)).await.ok();
            }
        }
    }
}

/// Gives each sender its own delivery, or the error of the whole batch.
fn send_replies(replies: Vec<Reply>, stored: Result<Vec<Delivery>>) {
    let mut stored = stored.map(Vec::into_iter);
    for reply in replies {
        let result = match &mut stored {
            Ok(deliveries) => deliveries.next().context("the delivery was not stored"),
            Err(error) => Err(anyhow!("{error:#}")),
        };
        reply.send(result).ok();
    }
}

/// Runs `work`, and retries it for a limited time while the database is unavailable.
pub async fn retry_during_outage<T, F>(work: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    Retry::every(OUTAGE_RETRY_INTERVAL).timeout(OUTAGE_TIMEOUT).run(work, is_outage).await
}
