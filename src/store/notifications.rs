//! Wake-ups after a commit: within the process, and between nodes by LISTEN and NOTIFY.
//!
//! A hint says to look again, and no more. One that is lost costs only time.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use sqlx::postgres::PgListener;
use tokio::sync::watch;

use super::Store;
use super::columns::{Value, text};

const CHANNEL: &str = "cutover";
/// Silence may be a dead connection, so after this long everything is looked at again.
const POLL: Duration = Duration::from_secs(5);
const RETRY: Duration = Duration::from_secs(1);

/// A burst is over after this long with no sign of it, and nothing waits for that for longer than the other.
const LULL: Duration = Duration::from_millis(50);
const LONGEST_BURST: Duration = Duration::from_secs(1);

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

/// When several pushes to one app last came at once.
pub(super) type Burst = Mutex<Option<Instant>>;

impl Store {
    fn burst(&self) -> MutexGuard<'_, Option<Instant>> {
        self.burst.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn record_push_burst(&self) {
        *self.burst() = Some(Instant::now());
    }

    /// Waits for a burst of pushes to end: a run that starts in one is out of date a moment later.
    pub async fn debounce_pushes(&self) {
        let began = Instant::now();
        while self.burst().is_some_and(|last| last.elapsed() < LULL)
            && began.elapsed() < LONGEST_BURST
        {
            tokio::time::sleep(LULL).await;
        }
    }

    pub fn notify_local(&self, topic: Topic) {
        self.topics[topic as usize].send_replace(());
    }

    /// Signals after each commit that touches `topic`.
    pub fn watch(&self, topic: Topic) -> watch::Receiver<()> {
        self.topics[topic as usize].subscribe()
    }

    fn notify_all_local(&self) {
        self.topics.iter().for_each(|topic| topic.send_replace(()));
    }

    /// Passes the other nodes' hints on to this one, for ever.
    pub async fn relay_notifications(self) {
        if !self.is_postgres {
            return;
        }
        loop {
            if let Err(error) = self.listen().await {
                tracing::warn!("cannot listen to the other nodes: {error:#}");
            }
            self.notify_all_local();
            tokio::time::sleep(RETRY).await;
        }
    }

    /// Ends when the connection does.
    async fn listen(&self) -> Result<()> {
        let url = self.writers.connect_options().database_url.clone();
        let mut listener = tokio::time::timeout(POLL, PgListener::connect(url.as_str())).await??;
        listener.eager_reconnect(false);
        listener.listen(CHANNEL).await?;
        self.notify_all_local();
        loop {
            let Ok(heard) = tokio::time::timeout(POLL, listener.try_recv()).await else {
                self.notify_all_local();
                // Listening twice changes nothing, and shows that the connection is alive.
                let alive = sqlx::query("LISTEN cutover").execute(&mut listener);
                tokio::time::timeout(POLL, alive).await??;
                continue;
            };
            let Some(notice) = heard? else { return Ok(()) };
            let numbers = notice.payload().split(' ').filter_map(|word| word.parse::<usize>().ok());
            numbers
                .filter_map(|number| self.topics.get(number))
                .for_each(|topic| topic.send_replace(()));
        }
    }
}

/// The statement that notifies the other nodes. It takes [`notify_arguments`].
pub(super) const NOTIFY: &str = "SELECT pg_notify($1, $2)::text";

pub(super) fn notify_arguments(topics: &[Topic]) -> [Value; 2] {
    let numbers: Vec<_> = topics.iter().map(|topic| (*topic as usize).to_string()).collect();
    [text(CHANNEL), text(&numbers.join(" "))]
}
