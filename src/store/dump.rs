//! Dumps the whole database as JSON lines, and loads such a dump into SQLite or PostgreSQL.

use std::io::Write;

use anyhow::{Context, Result, ensure};
use futures_util::TryStreamExt;
use serde_json::{Map, Value as Json};
use sqlx::any::AnyRow;
use sqlx::{AssertSqlSafe, Column as _, Row};

use super::columns::{Value, text};
use super::{Reader, Store};

/// The tables that describe running processes and logins. They are not dumped.
const TRANSIENT_TABLES: [&str; 3] = ["nodes", "leases", "sessions"];

/// Converts a row to JSON, without the columns that are NULL.
pub(super) fn to_json(row: &AnyRow) -> Result<Map<String, Json>> {
    let mut fields = Map::new();
    for column in row.columns() {
        let as_text =
            || row.try_get::<Option<String>, _>(column.ordinal()).map(|text| text.map(Json::from));
        let value = row
            .try_get::<Option<i64>, _>(column.ordinal())
            .map(|number| number.map(Json::from))
            .or_else(|_| as_text());
        let value = value
            .with_context(|| format!("the column {} is neither TEXT nor BIGINT", column.name()))?;
        fields.extend(value.map(|value| (column.name().into(), value)));
    }
    Ok(fields)
}

fn is_plain_name(name: &str) -> bool {
    name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

impl Reader {
    /// Returns the tables in creation order. Filling them in that order breaks no foreign key.
    pub(super) async fn tables(&mut self) -> Result<Vec<String>> {
        let sql = if self.store.is_postgres {
            "SELECT relname::text AS value FROM pg_class
             WHERE relkind = 'r' AND relnamespace = current_schema()::regnamespace ORDER BY oid"
        } else {
            "SELECT name AS value FROM sqlite_master
             WHERE type = 'table' AND name NOT LIKE 'sqlite%' ORDER BY rowid"
        };
        self.values(sql, &[]).await
    }

    async fn data_tables(&mut self) -> Result<Vec<String>> {
        Ok(self
            .tables()
            .await?
            .into_iter()
            .filter(|name| !name.starts_with("_sqlx") && is_plain_name(name))
            .filter(|name| !TRANSIENT_TABLES.contains(&name.as_str()))
            .collect())
    }
}

impl Store {
    /// Writes a consistent snapshot of every row, without blocking writers. Returns the row count.
    pub async fn dump(&self, out: &mut impl Write) -> Result<u64> {
        let tables = self.read().data_tables().await?;
        let mut count = 0;
        let begin = if self.is_postgres {
            "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
        } else {
            "BEGIN"
        };
        let mut snapshot = self.readers.begin_with(begin).await?;
        for table in tables {
            let mut rows =
                sqlx::query(AssertSqlSafe(format!("SELECT * FROM {table}"))).fetch(&mut *snapshot);
            while let Some(row) = rows.try_next().await? {
                serde_json::to_writer(&mut *out, &(&table, to_json(&row)?))?;
                out.write_all(b"\n")?;
                count += 1;
            }
        }
        Ok(count)
    }

    /// Loads a dump into an empty database, in one transaction. Returns the row count.
    pub async fn load(&self, lines: impl Iterator<Item = std::io::Result<String>>) -> Result<u64> {
        let mut tx = self.begin().await?;
        let mut count = 0;
        let tables = tx.data_tables().await?;
        ensure!(
            tx.rows("SELECT id FROM tenants LIMIT 1", &[]).await?.is_empty(),
            "the database is not empty: use a new one"
        );
        for line in lines {
            let (table, fields): (String, Map<String, Json>) = serde_json::from_str(&line?)?;
            ensure!(
                tables.contains(&table) && fields.keys().all(|name| is_plain_name(name)),
                "this program has no table {table}"
            );
            let value = |json: &Json| json.as_str().map_or(Value::Integer(json.as_i64()), text);

            let columns: Vec<_> = fields.keys().map(String::as_str).collect();
            let sql = format!(
                "INSERT INTO {table} ({}) VALUES ({})",
                columns.join(", "),
                super::sql::placeholders(1, fields.len())
            );
            tx.execute(&sql, &fields.values().map(value).collect::<Vec<_>>()).await?;
            count += 1;
        }
        tx.commit().await?;
        Ok(count)
    }
}
