//! Backups: a gzipped heading, and then the database's rows as they were at one moment.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde::{Deserialize, Serialize};

use super::Home;
use super::installation::{read_or_generate, write_private};
use crate::store::Schema;

#[derive(Serialize, Deserialize)]
struct Heading {
    cutover_backup: u32,
    /// Those that the database had, by extension.
    migrations: Vec<(String, u32)>,
    secret_key: Option<String>,
}

impl Home {
    /// Works while Cutover serves. Returns the number of rows, and whether the secret key is in the file.
    pub async fn back_up(
        &self,
        schema: &Schema,
        file: &Path,
        with_key: bool,
    ) -> Result<(u64, bool)> {
        let store = self.peek().await?;
        let applied = store
            .migration_states(schema)
            .await?
            .into_iter()
            .filter(|state| state.applied.is_some());
        let (key, is_missing) = read_or_generate(&self.key_file()).await?;
        let secret_key = Some(key).filter(|_| with_key && !is_missing && self.secret_key.is_none());
        let heading = Heading {
            cutover_backup: 1,
            migrations: applied.map(|state| (state.extension, state.version)).collect(),
            secret_key,
        };
        ensure!(
            !heading.migrations.is_empty(),
            "the database is empty: check --data and --database-url"
        );

        let file = std::path::absolute(file)?;
        let unwritable = || format!("cannot write {}", file.display());
        let draft = tempfile::NamedTempFile::new_in(file.parent().unwrap_or(&file))
            .with_context(unwritable)?;
        let mut out = BufWriter::new(GzEncoder::new(draft, Compression::default()));
        writeln!(out, "{}", serde_json::to_string(&heading)?)?;
        let rows = store.dump(&mut out).await?;
        let draft = out
            .into_inner()
            .map_err(std::io::IntoInnerError::into_error)?
            .finish()
            .with_context(unwritable)?;
        draft.as_file().sync_all()?;
        draft.persist(&file).with_context(unwritable)?;
        Ok((rows, heading.secret_key.is_some()))
    }

    /// Fills a new database, and then brings it up to date. Returns the number of rows.
    pub async fn restore(&self, schema: &Schema, file: &Path) -> Result<u64> {
        let opened = File::open(file).with_context(|| format!("cannot read {}", file.display()))?;
        let mut lines = BufReader::new(GzDecoder::new(opened)).lines();
        let heading =
            lines.next().and_then(|line| serde_json::from_str::<Heading>(&line.ok()?).ok());
        let heading =
            heading.with_context(|| format!("{} is not a Cutover backup", file.display()))?;
        let mut as_it_was = schema.to_vec();
        for (extension, migrations) in &mut as_it_was {
            migrations.retain(|migration| {
                heading.migrations.contains(&(extension.clone(), migration.version))
            });
        }
        let known: usize = as_it_was.iter().map(|(_, migrations)| migrations.len()).sum();
        ensure!(
            heading.cutover_backup == 1 && known == heading.migrations.len(),
            "the backup is from a newer version, or one with other extensions"
        );

        let installation = self.open().await?;
        installation.store.migrate_up(&as_it_was).await?;
        let rows = installation.store.load(lines).await.context("nothing was restored")?;
        if let Some(key) = &heading.secret_key {
            write_private(&self.key_file(), key).await?;
        }
        installation.store.migrate_up(schema).await.map(|_| rows)
    }
}
