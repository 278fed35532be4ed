//! Notifications after a commit: within the process, and between nodes by LISTEN and NOTIFY.
//!
//! A notification carries no data, and only tells watchers to query again. Losing one causes only a
//! delay.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use sqlx::postgres::PgListener;
use tokio::sync::watch;

use super::Store;
use super::columns::{Value, text};

const CHANNEL: &str = "cutover";
/// Silence may mean a dead connection, so all watchers are notified after this long without a
/// message.
const POLL_INTERVAL: Duration = Duration::from_secs(5);
const RECONNECT_DELAY: Duration = Duration::from_secs(1);

/// A burst of pushes is over after this long with no further sign of it.
const BURST_QUIET_PERIOD: Duration = Duration::from_millis(50);
/// The longest wait for a burst of pushes to end.
const MAX_BURST_WAIT: Duration = Duration::from_secs(1);

/// What a notification is about. Nodes send each other a topic's index, so keep the order.
#[derive(Clone, Copy, PartialEq)]
pub enum Topic {
    Queue,
    Outbox,
    /// A run's log has grown, or the run has ended.
    Progress,
    Apps,
    Events,
    /// An outbound webhook has been added or removed.
    Webhooks,
}

pub(super) type Topics = [watch::Sender<()>; 6];

/// The last time at which several pushes to one app arrived together.
pub(super) type Burst = Mutex<Option<Instant>>;

impl Store {
    fn burst(&self) -> MutexGuard<'_, Option<Instant>> {
        self.burst.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn record_push_burst(&self) {
        *self.burst() = Some(Instant::now());
    }

    /// Waits for a burst of pushes to end, because a run that starts during one is soon outdated.
    pub async fn debounce_pushes(&self) {
        let started = Instant::now();
        while self.burst().is_some_and(|last| last.elapsed() < BURST_QUIET_PERIOD)
            && started.elapsed() < MAX_BURST_WAIT
        {
            tokio::time::sleep(BURST_QUIET_PERIOD).await;
        }
    }

    /// Notifies this process's watchers of `topic` at once.
    pub fn notify_local(&self, topic: Topic) {
        self.topics[topic as usize].send_replace(());
    }

    /// Returns a receiver that is notified after each commit that affects `topic`.
    pub fn watch(&self, topic: Topic) -> watch::Receiver<()> {
        self.topics[topic as usize].subscribe()
    }

    fn notify_all_local(&self) {
        self.topics.iter().for_each(|topic| topic.send_replace(()));
    }

    /// Relays the other nodes' notifications to this process's watchers. On PostgreSQL it never
    /// returns.
    pub async fn relay_notifications(self) {
        if !self.is_postgres {
            return;
        }
        loop {
            if let Err(error) = self.listen().await {
                tracing::warn!("cannot listen to the other nodes: {error:#}");
            }
            self.notify_all_local();
            tokio::time::sleep(RECONNECT_DELAY).await;
        }
    }

    /// Relays notifications until the connection closes.
    async fn listen(&self) -> Result<()> {
        let url = self.writers.connect_options().database_url.clone();
        let mut listener =
            tokio::time::timeout(POLL_INTERVAL, PgListener::connect(url.as_str())).await??;
        listener.eager_reconnect(false);
        listener.listen(CHANNEL).await?;
        self.notify_all_local();
        loop {
            let Ok(received) = tokio::time::timeout(POLL_INTERVAL, listener.try_recv()).await
            else {
                self.notify_all_local();
                // Listening twice changes nothing, and shows that the connection is alive.
                let alive = sqlx::query("LISTEN cutover").execute(&mut listener);
                tokio::time::timeout(POLL_INTERVAL, alive).await??;
                continue;
            };
            let Some(notification) = received? else { return Ok(()) };
            let indexes =
                notification.payload().split(' ').filter_map(|word| word.parse::<usize>().ok());
            for topic in indexes.filter_map(|index| self.topics.get(index)) {
                topic.send_replace(());
            }
        }
    }
}

/// The statement that notifies the other nodes. It takes [`notify_arguments`].
pub(super) const NOTIFY: &str = "SELECT pg_notify($1, $2)::text";

pub(super) fn notify_arguments(topics: &[Topic]) -> [Value; 2] {
    let indexes: Vec<_> = topics.iter().map(|topic| (*topic as usize).to_string()).collect();
    [text(CHANNEL), text(&indexes.join(" "))]
}
