//! Events, in the order in which they were committed.

use anyhow::{Context, Result};

use super::columns::Column;
use super::{Db, Topic};
use crate::model::{Happening, Id, Tenant};

impl Db {
    /// The counter's row stays locked until the commit, so no reader can see a later event before an earlier one.
    pub async fn record(&mut self, mut event: Happening) -> Result<()> {
        let sql = "INSERT INTO counters (name, value) VALUES ('events', 1)
                   ON CONFLICT (name) DO UPDATE SET value = counters.value + 1 RETURNING value";
        event.sequence = self.value(sql, &[]).await?.context("the counter gave no number")?;
        self.announce(Topic::Events);
        self.insert(&event).await
    }

    pub async fn last_sequence(&mut self) -> Result<u64> {
        Ok(self.value("SELECT value FROM counters WHERE name = 'events'", &[]).await?.unwrap_or(0))
    }

    pub async fn events_after(
        &mut self,
        tenant: Id<Tenant>,
        sequence: u64,
    ) -> Result<Vec<Happening>> {
        self.select(
            "tenant_id = $1 AND sequence > $2 ORDER BY sequence LIMIT 100",
            &[tenant.value(), sequence.value()],
        )
        .await
    }
}
