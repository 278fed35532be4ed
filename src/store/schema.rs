//! The migrations, embedded in the binary.

use anyhow::{Result, bail};
use sqlx::SqlStr;
use sqlx::migrate::{MigrateError, Migration, MigrationType, Migrator};

use super::Store;

macro_rules! reversible {
    ($version:literal, $name:literal) => {
        (
            $version,
            $name,
            include_str!(concat!("../../migrations/", $name, ".up.sql")),
            include_str!(concat!("../../migrations/", $name, ".down.sql")),
        )
    };
}

/// A migration that has been released is never edited: its checksum is in users' databases.
const MIGRATIONS: &[(i64, &str, &str, &str)] = &[reversible!(1, "0001_initial")];

pub(super) fn migrator() -> Migrator {
    let both_ways =
        |&(version, name, up, down): &(i64, &'static str, &'static str, &'static str)| {
            [(MigrationType::ReversibleUp, up), (MigrationType::ReversibleDown, down)].map(
                |(way, sql)| {
                    Migration::new(version, name.into(), way, SqlStr::from_static(sql), false)
                },
            )
        };
    Migrator::with_migrations(MIGRATIONS.iter().flat_map(both_ways).collect())
}

impl Store {
    pub async fn migrate(&self) -> Result<()> {
        match migrator().run(&self.writers).await {
            Err(MigrateError::VersionMissing(version)) => {
                bail!(
                    "the database is from a newer Cutover (it has migration {version}): upgrade this one"
                )
            }
            done => Ok(done?),
        }
    }
}
