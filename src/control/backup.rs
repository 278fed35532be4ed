//! Backups, and copies to another database.
//!
//! A backup is a gzipped heading, and then the database's rows as they were at one moment.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Seek, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde::{Deserialize, Serialize};

use super::installation::{read_or_generate, write_private};
use super::{Home, Installation};
use crate::store::{Schema, Store, Vault};

#[derive(Serialize, Deserialize)]
struct Heading {
    cutover_backup: u32,
    /// Those that the database had, by extension.
    migrations: Vec<(String, u32)>,
    secret_key: Option<String>,
    /// The node that made it, whose local servers go to the one that restores it.
    node: Option<String>,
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
        let (node, is_nameless) =
            read_or_generate(&self.data.join(Installation::NODE_FILE)).await?;
        let heading = Heading {
            cutover_backup: 1,
            node: Some(node).filter(|_| !is_nameless),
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
        if let Some(node) = &heading.node {
            write_private(&self.data.join(Installation::NODE_FILE), node).await?;
        }
        installation.store.migrate_up(schema).await.map(|_| rows)
    }

    /// Fills the empty database at `url` with all rows of this one, or with none. Returns how many.
    pub async fn copy_database(&self, schema: &Schema, url: &str) -> Result<u64> {
        ensure!(
            url != "memory",
            "a copy in memory would be gone at once: name a PostgreSQL database"
        );
        let source =
            self.open().await.context("the database is copied while Cutover is stopped")?;
        source.require_migrated(schema).await.context("check --data and --database-url")?;
        source.require_alone().await?;
        let target = Store::open(url, Vault::new(&Vault::random_hex()?)?).await?;
        target.migrate_up(schema).await?;
        let mut spool = BufWriter::new(tempfile::tempfile_in(self.data.join("private"))?);
        source.store.dump(&mut spool).await?;
        let mut spool = spool.into_inner()?;
        spool.rewind()?;
        let rows =
            target.load(BufReader::new(spool).lines()).await.context("nothing was copied")?;
        if target.is_shared() {
            self.mark_shared().await?;
        }
        Ok(rows)
    }
}
