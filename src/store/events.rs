//! Stores events, numbered in the order in which they were committed.

use anyhow::{Context, Result};

use super::columns::Column;
use super::{Reader, Topic, Tx};
use crate::model::{Event, Id, Tenant};

impl super::Store {
    /// Records an event in its own transaction. Use this when the event's cause is not a database
    /// write.
    pub async fn record_event(&self, event: Event) -> Result<()> {
        let mut tx = self.begin().await?;
        tx.record_event(event);
        tx.commit().await
    }
}

impl Reader {
    pub async fn last_sequence(&mut self) -> Result<u64> {
        Ok(self.value("SELECT value FROM counters WHERE name = 'events'", &[]).await?.unwrap_or(0))
    }

    pub async fn events_after(&mut self, tenant: Id<Tenant>, sequence: u64) -> Result<Vec<Event>> {
        self.select(
            "tenant_id = $1 AND sequence > $2 ORDER BY sequence LIMIT 100",
            &[tenant.value(), sequence.value()],
        )
        .await
    }
}

impl Tx {
    /// Records an event, which is numbered and written when the transaction commits.
    pub fn record_event(&mut self, event: Event) {
        self.notify(Topic::Events);
        self.events.push(event);
    }

    /// Numbers the recorded events and inserts them.
    ///
    /// The counter's row stays locked until the commit, so no reader can see a later event before
    /// an earlier one. It is the last lock that a transaction takes, so it cannot cause a deadlock.
    pub(super) async fn write_events(&mut self) -> Result<()> {
        let mut events = std::mem::take(&mut self.events);
        if events.is_empty() {
            return Ok(());
        }
        let sql = "INSERT INTO counters (name, value) VALUES ('events', $1)
                   ON CONFLICT (name) DO UPDATE SET value = counters.value + $1 RETURNING value";
        let last: u64 = self
            .value(sql, &[(events.len() as u64).value()])
            .await?
            .context("the event counter returned no value")?;
        for (event, offset) in events.iter_mut().rev().zip(0..) {
            event.sequence = last - offset;
        }
        self.insert_all(&events).await
    }
}
