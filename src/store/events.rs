//! Events, in the order in which they were committed.

use anyhow::{Context, Result};

use super::columns::Column;
use super::{Reader, Topic, Tx};
use crate::model::{Event, Id, Tenant};

impl super::Store {
    /// Records an event in a transaction of its own, for a cause that is not in the database.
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
    pub fn record_event(&mut self, event: Event) {
        self.notify(Topic::Events);
        self.events.push(event);
    }

    /// The counter's row stays locked until the commit, so no reader can see a later event before an
    /// earlier one. It is the last lock that a transaction takes, and so is part of no deadlock.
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
            .context("the counter gave no number")?;
        events.iter_mut().rev().zip(0..).for_each(|(event, back)| event.sequence = last - back);
        self.insert_all(&events).await
    }
}
