//! A handle for queries, in a transaction or not, and the queries that every record has.

use anyhow::{Context, Result};
use sqlx::any::AnyRow;
use sqlx::{Any, AssertSqlSafe, Transaction};

use super::columns::{Column, Value};
use super::{Record, Store, Topic};
use crate::model::{App, Event, Id, Identified, Page, Paging, Run, Timestamp};

/// The most that one statement inserts.
const MOST_ROWS: usize = 64;

/// As in `$3, $4, $5`.
pub(super) fn places(first: usize, count: usize) -> String {
    (first..first + count).map(|place| format!("${place}")).collect::<Vec<_>>().join(", ")
}

/// Adds `items` to `arguments`, and returns their places, if there are any. The last is repeated up
/// to a power of two, so that there are few different statements to prepare.
pub(super) fn list(arguments: &mut Vec<Value>, mut items: Vec<Value>) -> Option<String> {
    items.resize(items.len().next_power_of_two(), items.last()?.clone());
    let places = places(arguments.len() + 1, items.len());
    arguments.extend(items);
    Some(places)
}

pub struct Db {
    pub(super) store: Store,
    transaction: Option<Transaction<'static, Any>>,
    announced: Vec<Topic>,
    /// They are numbered and written at the commit.
    pub(super) events: Vec<Event>,
}

/// Whether a write failed because something that must be unique was taken.
pub fn is_conflict(error: &anyhow::Error) -> bool {
    let database = error.downcast_ref::<sqlx::Error>().and_then(sqlx::Error::as_database_error);
    database.is_some_and(|error| error.is_unique_violation())
}

/// Whether something failed only because the database was away, or this node has lost its place
/// in it. The same work can succeed later, or elsewhere.
pub fn is_outage(error: &anyhow::Error) -> bool {
    // PostgreSQL's classes: a broken connection, a shutdown, a deadlock; and the two timeouts of `begin`.
    let passes = |code: &str| {
        ["08", "57P", "40", "25P03", "55P03"]
            .iter()
            .any(|class| code.len() == 5 && code.starts_with(class))
    };
    match error.downcast_ref() {
        Some(sqlx::Error::Database(error)) => error.code().is_some_and(|code| passes(&code)),
        Some(sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut) => true,
        _ => error.is::<super::membership::LeaseLost>(),
    }
}

impl Db {
    pub(super) fn new(store: Store, transaction: Option<Transaction<'static, Any>>) -> Self {
        Self { store, transaction, announced: Vec::new(), events: Vec::new() }
    }

    /// Tells those who watch `topic`, once the transaction is committed.
    pub fn announce(&mut self, topic: Topic) {
        if !self.announced.contains(&topic) {
            self.announced.push(topic);
        }
    }

    pub async fn commit(mut self) -> Result<()> {
        self.write_events().await?;
        self.notify(&self.announced.clone()).await?;
        self.transaction.context("there is no transaction to commit")?.commit().await?;
        for topic in self.announced {
            self.store.hint(topic);
        }
        Ok(())
    }

    /// `sql` is only ever put together from literals in this module; all data is in `arguments`.
    pub(super) async fn rows(&mut self, sql: &str, arguments: &[Value]) -> Result<Vec<AnyRow>> {
        self.fetch(sql, arguments.into()).await
    }

    async fn fetch(&mut self, sql: &str, arguments: Vec<Value>) -> Result<Vec<AnyRow>> {
        let mut query = sqlx::query(AssertSqlSafe(sql));
        for argument in arguments {
            query = match argument {
                Value::Text(text) => query.bind(text),
                Value::Integer(number) => query.bind(number),
            };
        }
        Ok(match &mut self.transaction {
            Some(transaction) => query.fetch_all(&mut **transaction).await?,
            None => query.fetch_all(&self.store.readers).await?,
        })
    }

    pub(super) async fn execute(&mut self, sql: &str, arguments: &[Value]) -> Result<()> {
        debug_assert!(self.transaction.is_some(), "a write outside a transaction: {sql}");
        self.rows(sql, arguments).await.map(drop)
    }

    /// The column `value` of each row.
    pub(super) async fn values<T: Column>(
        &mut self,
        sql: &str,
        arguments: &[Value],
    ) -> Result<Vec<T>> {
        self.rows(sql, arguments).await?.iter().map(|row| T::required(row, "value")).collect()
    }

    pub(super) async fn value<T: Column>(
        &mut self,
        sql: &str,
        arguments: &[Value],
    ) -> Result<Option<T>> {
        Ok(self.values::<Option<T>>(sql, arguments).await?.pop().flatten())
    }

    /// `clause` is what follows `WHERE`.
    pub(super) async fn select<R: Record>(
        &mut self,
        clause: &str,
        arguments: &[Value],
    ) -> Result<Vec<R>> {
        let sql = format!("SELECT * FROM {} WHERE {clause}", R::TABLE);
        self.rows(&sql, arguments).await?.iter().map(R::read).collect()
    }

    pub(super) async fn first<R: Record>(
        &mut self,
        clause: &str,
        arguments: &[Value],
    ) -> Result<Option<R>> {
        Ok(self.select(&format!("{clause} LIMIT 1"), arguments).await?.pop())
    }

    pub(super) async fn count<R: Record>(
        &mut self,
        clause: &str,
        arguments: &[Value],
    ) -> Result<u64> {
        let sql = format!("SELECT COUNT(*) AS value FROM {} WHERE {clause}", R::TABLE);
        Ok(self.value(&sql, arguments).await?.unwrap_or(0))
    }

    pub(super) async fn page_where<R: Record>(
        &mut self,
        clause: &str,
        argument: Value,
        paging: &Paging<R>,
    ) -> Result<Page<R>> {
        let owner = std::slice::from_ref(&argument);
        let total = match (R::TABLE, clause) {
            (Run::TABLE, "app_id = $1") => self
                .value("SELECT run_count AS value FROM apps WHERE id = $1", owner)
                .await?
                .unwrap_or(0),
            _ => self.count::<R>(clause, owner).await?,
        };
        let mut arguments = vec![argument, (paging.limit + 1).value()];
        arguments.extend(paging.cursor.map(|cursor| cursor.value()));
        let older = if paging.cursor.is_some() { "AND id < $3" } else { "" };
        let mut items: Vec<R> =
            self.select(&format!("{clause} {older} ORDER BY id DESC LIMIT $2"), &arguments).await?;
        let more = items.len() > paging.limit as usize;
        items.truncate(paging.limit as usize);
        let next_cursor = items.last().filter(|_| more).map(|last| last.entity().id.to_string());
        Ok(Page { items, next_cursor, total })
    }

    /// A page of the records that belong to `owner`.
    pub async fn page<R: Record, O: Identified>(
        &mut self,
        owner: Id<O>,
        paging: &Paging<R>,
    ) -> Result<Page<R>> {
        self.page_where(&format!("{}_id = $1", O::PREFIX), owner.value(), paging).await
    }

    /// All of the records that belong to `owner`, oldest first.
    pub async fn owned<R: Record, O: Identified>(&mut self, owner: Id<O>) -> Result<Vec<R>> {
        self.select(&format!("{}_id = $1 ORDER BY id", O::PREFIX), &[owner.value()]).await
    }

    pub async fn newest<R: Record, O: Identified>(&mut self, owner: Id<O>) -> Result<Option<R>> {
        self.first(&format!("{}_id = $1 ORDER BY id DESC", O::PREFIX), &[owner.value()]).await
    }

    pub async fn all<R: Record>(&mut self) -> Result<Vec<R>> {
        self.select("1 = 1 ORDER BY id", &[]).await
    }

    pub async fn find<R: Record>(&mut self, id: Id<R>) -> Result<Option<R>> {
        self.first("id = $1", &[id.value()]).await
    }

    pub async fn get<R: Record>(&mut self, id: Id<R>) -> Result<R> {
        self.find(id).await?.with_context(|| format!("{id} is gone from the database"))
    }

    /// For the records whose names are unique.
    pub async fn named<R: Record>(&mut self, name: &str) -> Result<Option<R>> {
        self.first("name = $1", &[super::columns::text(name)]).await
    }

    pub async fn insert<R: Record>(&mut self, record: &R) -> Result<()> {
        self.insert_all(std::slice::from_ref(record)).await
    }

    pub async fn insert_all<R: Record>(&mut self, records: &[R]) -> Result<()> {
        self.write_all(records, "").await
    }

    /// As [`Self::save`] for each.
    pub async fn save_all<R: Record>(&mut self, records: &mut [R]) -> Result<()> {
        records.iter_mut().for_each(|record| record.entity_mut().updated_at = Timestamp::now());
        let each: String =
            R::COLUMNS.iter().map(|column| format!(", {column} = excluded.{column}")).collect();
        self.write_all(
            records,
            &format!("ON CONFLICT (id) DO UPDATE SET updated_at = excluded.updated_at{each}"),
        )
        .await
    }

    async fn write_all<R: Record>(&mut self, records: &[R], on_conflict: &str) -> Result<()> {
        let (table, columns, width) = (R::TABLE, R::COLUMNS.join(", "), R::COLUMNS.len() + 3);
        // Powers of two, so that there are few different statements to prepare.
        let mut rest = records;
        while let Some(power) = rest.len().min(MOST_ROWS).checked_ilog2() {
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
            // SQLite looks each numbered place up in a list of them all.
            let rows = match self.store.is_postgres {
                true => (0..count).map(|row| places(row * width + 1, width)).collect(),
                false => vec![vec!["?"; width].join(", "); count],
            };
            let sql = format!(
                "INSERT INTO {table} (id, created_at, updated_at, {columns}) VALUES ({}) {on_conflict}",
                rows.join("), (")
            );
            debug_assert!(self.transaction.is_some(), "a write outside a transaction: {sql}");
            self.fetch(&sql, values).await?;
        }
        Ok(())
    }

    /// The app's records whose `column` is one of `wanted`.
    pub(super) async fn among<R: Record>(
        &mut self,
        app: Id<App>,
        column: &str,
        wanted: Vec<Value>,
    ) -> Result<Vec<R>> {
        let mut arguments = vec![app.value()];
        let Some(list) = list(&mut arguments, wanted) else { return Ok(Vec::new()) };
        self.select(&format!("app_id = $1 AND {column} IN ({list})"), &arguments).await
    }

    /// Reads the record, and keeps other writers from it until the transaction ends.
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
        let each =
            R::COLUMNS.iter().zip(3..).map(|(column, place)| format!(", {column} = ${place}"));
        let sql = format!(
            "UPDATE {} SET updated_at = $2{} WHERE id = $1",
            R::TABLE,
            each.collect::<String>()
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
