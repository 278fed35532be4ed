//! Streams a tenant's events as they happen.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;

use super::{Caller, Control, Result};
use crate::model::Event;
use crate::store::Topic;

/// The longest that a stream is silent, and so also the longest that it can outlive its token.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(15);

impl Control {
    /// Streams the events that follow the sequence number `after`, or else those from now on.
    /// `None` is a heartbeat, and the stream starts with one.
    pub async fn follow_events(
        self: Arc<Self>,
        caller: Caller,
        after: Option<u64>,
    ) -> Result<mpsc::Receiver<Option<Event>>> {
        let mut notifications = self.store.watch(Topic::Events);
        let mut position = match after {
            Some(after) => after,
            None => self.store.read().last_sequence().await?,
        };
        let (sender, receiver) = mpsc::channel(16);
        tokio::spawn(async move {
            sender.send(None).await?;
            while self.reauthenticate(caller).await.is_ok() {
                let batch = self.store.read().events_after(caller.tenant, position).await?;
                if batch.is_empty() {
                    let next = tokio::time::timeout(HEARTBEAT_INTERVAL, notifications.changed());
                    if next.await.is_err() {
                        sender.send(None).await?;
                    }
                }
                for event in batch {
                    position = event.sequence;
                    sender.send(Some(event)).await?;
                }
            }
            anyhow::Ok(())
        });
        Ok(receiver)
    }
}
