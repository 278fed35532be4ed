//! The transaction, and the writes that every record has.

use std::ops::{Deref, DerefMut};

use anyhow::{Context, Result};
use sqlx::{Any, Transaction};

use super::columns::{Column, Value};
use super::notifications::{NOTIFY, notify_arguments};
use super::sql::placeholders;
use super::{Reader, Record, Store, Topic};
use crate::model::{Event, Id, Timestamp};

/// The most rows that one statement inserts.
const MAX_INSERT_ROWS: usize = 64;

/// A transaction, which is the only way to write. Dropping it without a commit rolls it back.
///
/// Every query of [`Reader`] can be called on a `Tx`, and sees the transaction's own writes.
pub struct Tx {
    reader: Reader,
    /// The topics whose watchers are notified after the commit.
    topics: Vec<Topic>,
    /// The events that are numbered and written at the commit.
    pub(super) events: Vec<Event>,
}

impl Deref for Tx {
    type Target = Reader;

    fn deref(&self) -> &Reader {
        &self.reader
    }
}

impl DerefMut for Tx {
    fn deref_mut(&mut self) -> &mut Reader {
        &mut self.reader
    }
}

impl Tx {
    pub(super) fn new(store: Store, transaction: Transaction<'static, Any>) -> Self {
        let reader = Reader { store, transaction: Some(transaction) };
        Self { reader, topics: Vec::new(), events: Vec::new() }
    }

    /// Notifies the watchers of `topic`, on every node, once the transaction is committed.
    pub fn notify(&mut self, topic: Topic) {
        if !self.topics.contains(&topic) {
            self.topics.push(topic);
        }
    }

    /// Writes the recorded events, commits, and then sends the notifications.
    pub async fn commit(mut self) -> Result<()> {
        self.write_events().await?;
        if self.store.is_postgres && !self.topics.is_empty() {
            // PostgreSQL delivers the notification at the commit.
            self.execute(NOTIFY, &notify_arguments(&self.topics)).await?;
        }
        let Reader { store, transaction } = self.reader;
        transaction.context("there is no transaction to commit")?.commit().await?;
        for topic in self.topics {
            store.notify_local(topic);
        }
        Ok(())
    }

    pub(super) async fn execute(&mut self, sql: &str, arguments: &[Value]) -> Result<()> {
        self.rows(sql, arguments).await?;
        Ok(())
    }

    pub async fn insert<R: Record>(&mut self, record: &R) -> Result<()> {
        self.insert_all(std::slice::from_ref(record)).await
    }

    pub async fn insert_all<R: Record>(&mut self, records: &[R]) -> Result<()> {
        self.write_all(records, "").await
    }

    /// Writes every field of each record, and inserts those that are not stored yet. The stored
    /// ones must have been locked.
    pub async fn save_all<R: Record>(&mut self, records: &mut [R]) -> Result<()> {
        records.iter_mut().for_each(|record| record.entity_mut().updated_at = Timestamp::now());
        let assignments: String =
            R::COLUMNS.iter().map(|column| format!(", {column} = excluded.{column}")).collect();
        self.write_all(
            records,
            &format!(
                "ON CONFLICT (id) DO UPDATE SET updated_at = excluded.updated_at{assignments}"
            ),
        )
        .await
    }

    async fn write_all<R: Record>(&mut self, records: &[R], on_conflict: &str) -> Result<()> {
        let table = R::TABLE;
        let columns = R::COLUMNS.join(", ");
        let width = R::COLUMNS.len() + 3;
        // Each statement inserts a power of two of rows, so there are few different ones to
        // prepare.
        let mut rest = records;
        while let Some(power) = rest.len().min(MAX_INSERT_ROWS).checked_ilog2() {
            let count = 1 << power;
            let mut values = Vec::with_capacity(count * width);
            for record in rest.split_off(..count).unwrap_or_default() {
                let entity = record.entity();
                values.extend([
                    entity.id.value(),
                    entity.created_at.value(),
                    entity.updated_at.value(),
                ]);
                values.extend(record.values());
            }
            // SQLite finds each numbered placeholder by a linear search, so it gets unnumbered
            // ones.
            let rows = if self.store.is_postgres {
                (0..count).map(|row| placeholders(row * width + 1, width)).collect()
            } else {
                vec![vec!["?"; width].join(", "); count]
            };
            let sql = format!(
                "INSERT INTO {table} (id, created_at, updated_at, {columns})
                 VALUES ({}) {on_conflict}",
                rows.join("), (")
            );
            self.fetch(&sql, values).await?;
        }
        Ok(())
    }

    /// Reads the record, and locks its row against other writers until the transaction ends.
    pub async fn lock<R: Record>(&mut self, id: Id<R>) -> Result<R> {
        let sql =
            format!("UPDATE {} SET updated_at = updated_at WHERE id = $1 RETURNING *", R::TABLE);
        let row = self.rows(&sql, &[id.value()]).await?.pop();
        R::read(&row.with_context(|| format!("{id} is gone from the database"))?)
    }

    /// Writes every field, so the record must have been locked.
    pub async fn save<R: Record>(&mut self, record: &mut R) -> Result<()> {
        let entity = record.entity_mut();
        entity.updated_at = Timestamp::now();
        let mut values = vec![entity.id.value(), entity.updated_at.value()];
        values.extend(record.values());
        let assignments =
            R::COLUMNS.iter().zip(3..).map(|(column, number)| format!(", {column} = ${number}"));
        let sql = format!(
            "UPDATE {} SET updated_at = $2{} WHERE id = $1",
            R::TABLE,
            assignments.collect::<String>()
        );
        self.execute(&sql, &values).await
    }

    pub async fn update<R: Record>(&mut self, id: Id<R>, change: impl FnOnce(&mut R)) -> Result<R> {
        let mut record = self.lock(id).await?;
        change(&mut record);
        self.save(&mut record).await?;
        Ok(record)
    }

    pub async fn delete<R: Record>(&mut self, id: Id<R>) -> Result<()> {
        self.execute(&format!("DELETE FROM {} WHERE id = $1", R::TABLE), &[id.value()]).await
    }
}
