//! A run's journal entries, which are rows of `facts`, and its log.

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::columns::{Column, text};
use super::{Reader, Store, Topic, Tx};
use crate::model::{FinalResult, Id, LogLine, Run};

/// A record of something that a run has decided or begun. A run has at most one entry of each type.
pub trait JournalEntry: Serialize + DeserializeOwned + Send + Sync {
    /// The name under which the entry is stored. It must never change.
    const NAME: &'static str;
}

/// The final result is recorded as soon as a run is known not to succeed, before anything is
/// undone.
impl JournalEntry for FinalResult {
    const NAME: &'static str = "ending";
}

impl Store {
    /// Writes an entry to the run's journal, in a transaction of its own.
    pub async fn put_journal_entry<F: JournalEntry>(&self, run: &Run, entry: &F) -> Result<()> {
        let mut tx = self.begin().await?;
        tx.put_journal_entry(run, entry).await?;
        tx.commit().await
    }
}

impl Reader {
    pub async fn journal_entry<F: JournalEntry>(&mut self, run: Id<Run>) -> Result<Option<F>> {
        let sql = "SELECT value FROM facts WHERE run_id = $1 AND name = $2";
        let json: Option<String> = self.value(sql, &[run.value(), text(F::NAME)]).await?;
        let entry = json.map(|json| serde_json::from_str(&json)).transpose();
        entry.with_context(|| format!("cannot read the {} of {run}", F::NAME))
    }

    pub async fn log_length(&mut self, run: Id<Run>) -> Result<u64> {
        let sql = "SELECT MAX(last_line) AS value FROM log_chunks WHERE run_id = $1";
        Ok(self.value(sql, &[run.value()]).await?.unwrap_or(0))
    }

    /// Returns the next lines after line number `after`. The result is empty only at the end of the
    /// log.
    pub async fn log_after(&mut self, run: Id<Run>, after: u64) -> Result<Vec<LogLine>> {
        let sql = "SELECT lines AS value FROM log_chunks WHERE run_id = $1 AND last_line > $2
                   ORDER BY last_line LIMIT 16";
        let chunks = self.values::<Vec<LogLine>>(sql, &[run.value(), after.value()]).await?;
        Ok(chunks.into_iter().flatten().filter(|line| line.number > after).collect())
    }
}

impl Tx {
    pub async fn put_journal_entry<F: JournalEntry>(&mut self, run: &Run, entry: &F) -> Result<()> {
        let sql = "INSERT INTO facts (run_id, name, tenant_id, value) VALUES ($1, $2, $3, $4)
                   ON CONFLICT (run_id, name) DO UPDATE SET value = excluded.value";
        let json = serde_json::to_string(entry)?;
        self.execute(
            sql,
            &[run.entity.id.value(), text(F::NAME), run.tenant_id.value(), text(&json)],
        )
        .await
    }

    pub async fn append_log(&mut self, run: &Run, lines: &Vec<LogLine>) -> Result<()> {
        let Some(last) = lines.last() else { return Ok(()) };
        self.notify(Topic::Progress);
        let sql = "INSERT INTO log_chunks (run_id, last_line, tenant_id, lines)
                   VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING";
        self.execute(
            sql,
            &[run.entity.id.value(), last.number.value(), run.tenant_id.value(), lines.value()],
        )
        .await
    }
}
