//! Migrations: Cutover's own, which are embedded in the binary, and each extension's.
//!
//! Those that are applied together are a batch, and are taken back together.

use anyhow::{Result, bail};
use sqlx::migrate::{MigrateError, MigrationType, Migrator};
use sqlx::{AssertSqlSafe, SqlSafeStr};

use super::Store;
use super::columns::{Column, text};
use crate::model::Timestamp;

pub const CORE: &str = "core";

/// A reversible change to the database. Its SQL must suit both SQLite and PostgreSQL.
#[derive(Clone, Copy)]
pub struct Migration {
    /// Rises with each of an extension's migrations.
    pub version: u32,
    pub name: &'static str,
    pub up: &'static str,
    pub down: &'static str,
}

macro_rules! reversible {
    ($version:literal, $name:literal) => {
        Migration {
            version: $version,
            name: $name,
            up: include_str!(concat!("../../migrations/", $name, ".up.sql")),
            down: include_str!(concat!("../../migrations/", $name, ".down.sql")),
        }
    };
}

/// A migration that has been released is never edited: its checksum is in users' databases.
pub const MIGRATIONS: &[Migration] = &[reversible!(1, "0001_initial")];

/// Migrations by the name of their extension, in the order in which they are applied.
pub type Schema = [(String, Vec<Migration>)];

pub struct MigrationState {
    pub extension: String,
    pub version: u32,
    pub name: String,
    /// The batch and the time.
    pub applied: Option<(u32, Timestamp)>,
}

fn table(extension: &str) -> String {
    if extension == CORE {
        "_sqlx_migrations".into()
    } else {
        format!("_sqlx_migrations_{}", extension.replace('-', "_"))
    }
}

fn migrator(extension: &str, migrations: &[Migration]) -> Migrator {
    let both_ways = |&Migration { version, name, up, down }: &Migration| {
        let one = |(way, sql)| {
            sqlx::migrate::Migration::new(
                version.into(),
                name.into(),
                way,
                AssertSqlSafe(sql).into_sql_str(),
                false,
            )
        };
        [(MigrationType::ReversibleUp, up), (MigrationType::ReversibleDown, down)].map(one)
    };
    let mut migrator = Migrator::with_migrations(migrations.iter().flat_map(both_ways).collect());
    migrator.dangerous_set_table_name(table(extension));
    migrator
}

impl Store {
    /// Fails if the database has a migration that this program does not.
    pub async fn migration_states(&self, schema: &Schema) -> Result<Vec<MigrationState>> {
        let mut db = self.read();
        let tables = db.tables().await?;
        let mut states = Vec::new();
        for (extension, migrations) in schema {
            let mut applied = Vec::new();
            if tables.contains(&table(extension)) {
                applied = db
                    .values::<u64>(
                        &format!("SELECT version AS value FROM {}", table(extension)),
                        &[],
                    )
                    .await?;
            }
            if let Some(version) = applied.iter().find(|&&version| {
                migrations.iter().all(|known| u64::from(known.version) != version)
            }) {
                bail!(
                    "the database is from a newer version: it has migration {version} of {extension}. Upgrade this program"
                );
            }
            for &Migration { version, name, .. } in migrations {
                let mut state = MigrationState {
                    extension: extension.clone(),
                    version,
                    name: name.into(),
                    applied: None,
                };
                if applied.contains(&version.into()) {
                    let sql = "SELECT batch, applied_at FROM _sqlx_batches WHERE extension = $1 AND version = $2";
                    let row = db.rows(sql, &[text(extension), version.value()]).await?.pop();
                    let read = |row| {
                        anyhow::Ok((
                            Column::required(&row, "batch")?,
                            Column::required(&row, "applied_at")?,
                        ))
                    };
                    state.applied = Some(row.map(read).transpose()?.unwrap_or((0, Timestamp(0))));
                }
                states.push(state);
            }
        }
        Ok(states)
    }

    /// Applies all that are pending, as one batch, and returns them.
    pub async fn migrate_up(&self, schema: &Schema) -> Result<Vec<MigrationState>> {
        let mut states = self.migration_states(schema).await?;
        let batch = states.iter().filter_map(|state| Some(state.applied?.0)).max().unwrap_or(0) + 1;
        states.retain(|state| state.applied.is_none());
        // Noted first: a note of a migration that then fails is ignored, and replaced the next time.
        let mut tx = self.begin().await?;
        if self.is_postgres {
            // Nodes that start together would each create the table. sqlx locks for the migrations themselves.
            tx.execute("SELECT pg_advisory_xact_lock(hashtext('cutover'))::text", &[]).await?;
        }
        let sql = "CREATE TABLE IF NOT EXISTS _sqlx_batches (
                       extension TEXT NOT NULL, version BIGINT NOT NULL, batch BIGINT NOT NULL, applied_at BIGINT NOT NULL,
                       PRIMARY KEY (extension, version))";
        tx.execute(sql, &[]).await?;
        for state in &states {
            let sql = "INSERT INTO _sqlx_batches VALUES ($1, $2, $3, $4)
                       ON CONFLICT (extension, version) DO UPDATE SET batch = excluded.batch, applied_at = excluded.applied_at";
            tx.execute(
                sql,
                &[
                    text(&state.extension),
                    state.version.value(),
                    batch.value(),
                    Timestamp::now().value(),
                ],
            )
            .await?;
        }
        tx.commit().await?;
        for (extension, migrations) in
            schema.iter().filter(|(_, migrations)| !migrations.is_empty())
        {
            migrator(extension, migrations)
                .run(&self.writers)
                .await
                .map_err(|error| failed(extension, error))?;
        }
        Ok(states)
    }

    /// The migrations that [`Self::migrate_down`] would take back, in that order.
    pub async fn last_batch(&self, schema: &Schema) -> Result<Vec<MigrationState>> {
        let states = self.migration_states(schema).await?;
        let last = states.iter().filter_map(|state| Some(state.applied?.0)).max();
        Ok(states
            .into_iter()
            .rev()
            .filter(|state| last.is_some() && state.applied.map(|(batch, _)| batch) == last)
            .collect())
    }

    pub async fn migrate_down(&self, schema: &Schema) -> Result<()> {
        for state in self.last_batch(schema).await? {
            for (extension, migrations) in
                schema.iter().filter(|(name, _)| *name == state.extension)
            {
                let undone = migrator(extension, migrations)
                    .undo(&self.writers, i64::from(state.version) - 1)
                    .await;
                undone.map_err(|error| failed(extension, error))?;
            }
        }
        Ok(())
    }

    #[cfg(test)]
    pub async fn migrate(&self) -> Result<()> {
        self.migrate_up(&[(CORE.into(), MIGRATIONS.into())]).await.map(drop)
    }
}

fn failed(extension: &str, error: MigrateError) -> anyhow::Error {
    anyhow::anyhow!("a migration of {extension} failed: {error}")
}
