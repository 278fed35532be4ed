//! The handle for reading, and the queries that every record has.

use anyhow::{Context, Result};
use sqlx::any::AnyRow;
use sqlx::{Any, Transaction};

use super::columns::{Column, Value};
use super::sql::{self, bind_list};
use super::{Record, Store};
use crate::model::{App, Id, Identified, Page, Paging, Run};

/// Runs queries, and has no method that writes.
///
/// [`Store::read`] returns one that runs each query on its own. A [`Tx`](super::Tx) dereferences
/// to one that reads inside the transaction, so a function that takes a `Reader` accepts both.
pub struct Reader {
    pub(super) store: Store,
    /// This is set only in the reader of a `Tx`.
    pub(super) transaction: Option<Transaction<'static, Any>>,
}

impl Reader {
    pub(super) async fn rows(&mut self, sql: &str, arguments: &[Value]) -> Result<Vec<AnyRow>> {
        self.fetch(sql, arguments.into()).await
    }

    pub(super) async fn fetch(&mut self, sql: &str, arguments: Vec<Value>) -> Result<Vec<AnyRow>> {
        match &mut self.transaction {
            Some(transaction) => sql::fetch(&mut **transaction, sql, arguments).await,
            None => sql::fetch(&self.store.readers, sql, arguments).await,
        }
    }

    /// Returns the column named `value` of each row.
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

    /// Returns the matching records. `clause` is the SQL that follows `WHERE`.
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
        let has_more = items.len() > paging.limit as usize;
        items.truncate(paging.limit as usize);
        let next_cursor =
            if has_more { items.last().map(|last| last.entity().id.to_string()) } else { None };
        Ok(Page { items, next_cursor, total })
    }

    /// Returns a page of the records that belong to `owner`.
    pub async fn page<R: Record, O: Identified>(
        &mut self,
        owner: Id<O>,
        paging: &Paging<R>,
    ) -> Result<Page<R>> {
        self.page_where(&format!("{}_id = $1", O::PREFIX), owner.value(), paging).await
    }

    /// Returns all of the records that belong to `owner`, oldest first.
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

    /// Finds a record by name, for the records whose names are unique.
    pub async fn named<R: Record>(&mut self, name: &str) -> Result<Option<R>> {
        self.first("name = $1", &[super::columns::text(name)]).await
    }

    /// Returns the app's records whose `column` is one of `wanted`.
    pub(super) async fn select_in<R: Record>(
        &mut self,
        app: Id<App>,
        column: &str,
        wanted: Vec<Value>,
    ) -> Result<Vec<R>> {
        let mut arguments = vec![app.value()];
        let Some(placeholders) = bind_list(&mut arguments, wanted) else { return Ok(Vec::new()) };
        self.select(&format!("app_id = $1 AND {column} IN ({placeholders})"), &arguments).await
    }
}
