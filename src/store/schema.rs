//! Database migrations: Cutover's own, which are embedded in the binary, and each extension's.
//!
//! Migrations that are applied together form a batch, and are rolled back together.

use anyhow::{Result, bail};
use sqlx::migrate::{MigrateError, MigrationType, Migrator};
use sqlx::{AssertSqlSafe, SqlSafeStr};

use super::columns::{Column, text};
use super::{Reader, Store};
use crate::model::Timestamp;

/// The name under which Cutover's own migrations are recorded, in place of an extension's.
pub const CORE: &str = "core";

/// A reversible change to the database. Its SQL must work on both SQLite and PostgreSQL.
#[derive(Clone, Copy)]
pub struct Migration {
    /// The migration's number, which must increase with each of an extension's migrations.
    pub version: u32,
    /// A short name for the migration, which the `migrate` commands show.
    pub name: &'static str,
    /// The SQL that applies the migration.
    pub up: &'static str,
    /// The SQL that rolls the migration back.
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

/// Cutover's own migrations. Never edit a released one: its checksum is in users' databases.
pub const MIGRATIONS: &[Migration] = &[reversible!(1, "0001_initial")];

/// Migrations by the name of their extension, in the order in which they are applied.
pub type Schema = [(String, Vec<Migration>)];

/// A migration that this program has, and whether the database has it too.
pub struct MigrationState {
    pub extension: String,
    pub version: u32,
    pub name: String,
    /// The batch and the time in which the migration was applied, or `None` if it is pending.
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
    let mut steps = Vec::new();
    for &Migration { version, name, up, down } in migrations {
        for (direction, sql) in
            [(MigrationType::ReversibleUp, up), (MigrationType::ReversibleDown, down)]
        {
            let sql = AssertSqlSafe(sql).into_sql_str();
            let no_transaction = false;
            steps.push(sqlx::migrate::Migration::new(
                version.into(),
                name.into(),
                direction,
                sql,
                no_transaction,
            ));
        }
    }
    let mut migrator = Migrator::with_migrations(steps);
    migrator.dangerous_set_table_name(table(extension));
    migrator
}

impl Store {
    /// Returns the state of every migration. Fails if the database has one that this program lacks.
    pub async fn migration_states(&self, schema: &Schema) -> Result<Vec<MigrationState>> {
        let mut db = self.read();
        let tables = db.tables().await?;
        let mut states = Vec::new();
        for (extension, migrations) in schema {
            let table = table(extension);
            let mut versions = Vec::<u64>::new();
            if tables.contains(&table) {
                versions = db.values(&format!("SELECT version AS value FROM {table}"), &[]).await?;
            }
            let is_known =
                |version: u64| migrations.iter().any(|known| u64::from(known.version) == version);
            if let Some(version) = versions.iter().find(|&&version| !is_known(version)) {
                bail!(
                    "the database is from a newer version: it has migration {version} of \
                     {extension}. Upgrade this program"
                );
            }
            for &Migration { version, name, .. } in migrations {
                let applied = if versions.contains(&version.into()) {
                    Some(db.batch_of(extension, version).await?)
                } else {
                    None
                };
                let extension = extension.clone();
                states.push(MigrationState { extension, version, name: name.into(), applied });
            }
        }
        Ok(states)
    }

    /// Applies all pending migrations as one batch, and returns them.
    pub async fn migrate_up(&self, schema: &Schema) -> Result<Vec<MigrationState>> {
        let mut states = self.migration_states(schema).await?;
        let batch = states.iter().filter_map(|state| Some(state.applied?.0)).max().unwrap_or(0) + 1;
        states.retain(|state| state.applied.is_none());
        // The batch is recorded first. If a migration then fails, its row is ignored, and is
        // replaced by the next attempt.
        self.record_batch(batch, &states).await?;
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

    async fn record_batch(&self, batch: u32, migrations: &[MigrationState]) -> Result<()> {
        let mut tx = self.begin().await?;
        if self.is_postgres {
            // Without this lock, nodes that start together would each create the table. sqlx takes
            // its own lock for the migrations themselves.
            tx.execute("SELECT pg_advisory_xact_lock(hashtext('cutover'))::text", &[]).await?;
        }
        let sql = "CREATE TABLE IF NOT EXISTS _sqlx_batches (
                       extension TEXT NOT NULL, version BIGINT NOT NULL,
                       batch BIGINT NOT NULL, applied_at BIGINT NOT NULL,
                       PRIMARY KEY (extension, version))";
        tx.execute(sql, &[]).await?;
        for MigrationState { extension, version, .. } in migrations {
            let sql = "INSERT INTO _sqlx_batches VALUES ($1, $2, $3, $4)
                       ON CONFLICT (extension, version)
                       DO UPDATE SET batch = excluded.batch, applied_at = excluded.applied_at";
            let row = [text(extension), version.value(), batch.value(), Timestamp::now().value()];
            tx.execute(sql, &row).await?;
        }
        tx.commit().await
    }

    /// Returns the migrations that [`Self::migrate_down`] would roll back, in that order.
    pub async fn last_batch(&self, schema: &Schema) -> Result<Vec<MigrationState>> {
        let states = self.migration_states(schema).await?;
        let last = states.iter().filter_map(|state| Some(state.applied?.0)).max();
        Ok(states
            .into_iter()
            .rev()
            .filter(|state| last.is_some() && state.applied.map(|(batch, _)| batch) == last)
            .collect())
    }

    /// Rolls back the last batch of migrations.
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
        self.migrate_up(&[(CORE.into(), MIGRATIONS.into())]).await?;
        Ok(())
    }
}

impl Reader {
    /// Returns the batch and the time in which a migration was applied, or zeros if neither was
    /// recorded.
    async fn batch_of(&mut self, extension: &str, version: u32) -> Result<(u32, Timestamp)> {
        let sql = "SELECT batch, applied_at FROM _sqlx_batches
                   WHERE extension = $1 AND version = $2";
        let Some(row) = self.rows(sql, &[text(extension), version.value()]).await?.pop() else {
            return Ok((0, Timestamp(0)));
        };
        Ok((Column::required(&row, "batch")?, Column::required(&row, "applied_at")?))
    }
}

fn failed(extension: &str, error: MigrateError) -> anyhow::Error {
    anyhow::anyhow!("a migration of {extension} failed: {error}")
}
