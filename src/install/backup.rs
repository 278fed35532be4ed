//! Backups, and copies to another database.
//!
//! A backup is a gzipped heading, and then the database's rows as they were at one moment.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Lines, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde::{Deserialize, Serialize};

use super::installation::{read_or_generate, write_private};
use super::{Home, Installation};
use crate::model::Tenant;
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

/// Options for making a backup.
#[derive(Clone, Copy)]
pub struct BackupOptions {
    /// Puts the data folder's secret key into the backup.
    pub include_key: bool,
}

type Rows = Lines<BufReader<GzDecoder<File>>>;

fn open_backup(file: &Path) -> Result<(Heading, Rows)> {
    let opened = File::open(file).with_context(|| format!("cannot read {}", file.display()))?;
    let mut lines = BufReader::new(GzDecoder::new(opened)).lines();
    let heading = lines.next().and_then(|line| serde_json::from_str(&line.ok()?).ok());
    let heading = heading.with_context(|| format!("{} is not a Cutover backup", file.display()))?;
    Ok((heading, lines))
}

impl Home {
    /// The SQLite file that `--database-url` names, if it names one that is there.
    fn named_sqlite_file(&self) -> Option<PathBuf> {
        let path = self.database_url.as_ref()?.strip_prefix("sqlite:")?;
        let path = path.strip_prefix("//").unwrap_or(path);
        Path::new(path.split_once("?mode=").map_or(path, |(path, _)| path)).canonicalize().ok()
    }

    /// Fails if the data folder's key belongs to the folder's own database, and another is named.
    pub async fn require_own_database(&self) -> Result<()> {
        let Ok(own_file) = self.data.join("cutover.db").canonicalize() else { return Ok(()) };
        if self.database_url.is_none() || self.named_sqlite_file().as_ref() == Some(&own_file) {
            return Ok(());
        }
        // It does not open once it has been copied to PostgreSQL.
        let own = Self { data: self.data.clone(), database_url: None, secret_key: None };
        let Ok(store) = own.open_store_unlocked().await else { return Ok(()) };
        ensure!(
            store.read().all::<Tenant>().await.unwrap_or_default().is_empty(),
            "the data folder has a database of its own, {}, and --database-url names another: \
             choose another folder with --data, or move that file away if it is no longer used",
            own_file.display()
        );
        Ok(())
    }

    /// Fails if restoring would replace the key or the name of another installation's node.
    async fn require_room_for(&self, heading: &Heading) -> Result<()> {
        let files = [
            (self.key_file(), &heading.secret_key),
            (self.data.join(Installation::NODE_FILE), &heading.node),
        ];
        for (file, restored) in files {
            let (present, is_missing) = read_or_generate(&file).await?;
            ensure!(
                is_missing || restored.as_ref().is_none_or(|restored| *restored == present),
                "{} is not the backup's, and would be overwritten: restore into a new folder with --data, \
                 or move that file away if its installation is no longer needed",
                file.display()
            );
        }
        Ok(())
    }

    /// A backup replaces the file at its path, which must not be one of the installation's own.
    fn require_replaceable(&self, file: &Path) -> Result<()> {
        let Ok(present) = file.canonicalize() else { return Ok(()) };
        let is_own = self.data.canonicalize().is_ok_and(|data| present.starts_with(data))
            || self.named_sqlite_file().as_ref() == Some(&present);
        ensure!(
            !is_own || present.metadata()?.len() == 0 || open_backup(&present).is_ok(),
            "{} is among Cutover's data, and is not a backup: choose another name",
            file.display()
        );
        Ok(())
    }

    /// Works while Cutover serves. Returns the number of rows, and whether the secret key is in the file.
    pub async fn back_up(
        &self,
        schema: &Schema,
        file: &Path,
        options: BackupOptions,
    ) -> Result<(u64, bool)> {
        self.require_replaceable(file)?;
        let store = self.open_store_unlocked().await?;
        let applied = store
            .migration_states(schema)
            .await?
            .into_iter()
            .filter(|state| state.applied.is_some());
        let (key, is_missing) = read_or_generate(&self.key_file()).await?;
        let secret_key =
            Some(key).filter(|_| options.include_key && !is_missing && self.secret_key.is_none());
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
        let (heading, lines) = open_backup(file)?;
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

        self.require_own_database().await?;
        self.require_room_for(&heading).await?;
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
        source.require_no_live_nodes().await?;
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
