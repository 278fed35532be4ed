//! Backups, and copies to another database.
//!
//! A backup is a gzipped file with one header line, followed by a consistent snapshot of the
//! database's rows.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Lines, Seek, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde::{Deserialize, Serialize};

use super::installation::{read_line, write_private};
use super::{Home, Installation};
use crate::model::Tenant;
use crate::store::{Schema, Store, Vault, sqlite_path};

const FORMAT_VERSION: u32 = 1;

/// The first line of a backup.
#[derive(Serialize, Deserialize)]
struct Header {
    /// The version of the backup's format.
    cutover_backup: u32,
    /// The migrations that the database had, each with its extension's name.
    migrations: Vec<(String, u32)>,
    secret_key: Option<String>,
    /// The node that made the backup. The node that restores it takes this name, and so its local
    /// servers.
    node: Option<String>,
}

/// Options for making a backup.
#[derive(Clone, Copy)]
pub struct BackupOptions {
    /// Puts the data folder's secret key into the backup.
    pub include_key: bool,
}

type Rows = Lines<BufReader<GzDecoder<File>>>;

fn open_backup(file: &Path) -> Result<(Header, Rows)> {
    let opened = File::open(file).with_context(|| format!("cannot read {}", file.display()))?;
    let mut lines = BufReader::new(GzDecoder::new(opened)).lines();
    let header = lines.next().and_then(|line| serde_json::from_str(&line.ok()?).ok());
    let header = header.with_context(|| format!("{} is not a Cutover backup", file.display()))?;
    Ok((header, lines))
}

impl Home {
    /// Returns the SQLite file that `--database-url` names, if that file exists.
    fn named_sqlite_file(&self) -> Option<PathBuf> {
        sqlite_path(self.database_url.as_ref()?)?.canonicalize().ok()
    }

    /// Fails if `--database-url` names one database while the data folder's key belongs to another,
    /// the folder's own.
    pub async fn require_own_database(&self) -> Result<()> {
        let Ok(own_file) = self.data.join("cutover.db").canonicalize() else { return Ok(()) };
        if self.database_url.is_none() || self.named_sqlite_file().as_ref() == Some(&own_file) {
            return Ok(());
        }
        // The folder's own database cannot be opened once it has been copied to PostgreSQL.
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
    async fn require_no_overwrite(&self, header: &Header) -> Result<()> {
        let files = [
            (self.key_file(), &header.secret_key),
            (self.data.join(Installation::NODE_FILE), &header.node),
        ];
        for (file, restored) in files {
            let Some(present) = read_line(&file).await? else { continue };
            ensure!(
                restored.as_ref().is_none_or(|restored| *restored == present),
                "{} is not the backup's, and would be overwritten: restore into a new folder with \
                 --data, or move that file away if its installation is no longer needed",
                file.display()
            );
        }
        Ok(())
    }

    /// Fails if writing a backup to `file` would overwrite one of the installation's own files.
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

    /// Writes a backup, which is safe while Cutover is serving. Returns the number of rows, and
    /// whether the backup includes the secret key.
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
        let key = read_line(&self.key_file()).await?;
        let includes_key = options.include_key && self.secret_key.is_none();
        let header = Header {
            cutover_backup: FORMAT_VERSION,
            migrations: applied.map(|state| (state.extension, state.version)).collect(),
            secret_key: if includes_key { key } else { None },
            node: read_line(&self.data.join(Installation::NODE_FILE)).await?,
        };
        ensure!(
            !header.migrations.is_empty(),
            "the database is empty: check --data and --database-url"
        );

        let file = std::path::absolute(file)?;
        let cannot_write = || format!("cannot write {}", file.display());
        let temporary = tempfile::NamedTempFile::new_in(file.parent().unwrap_or(&file))
            .with_context(cannot_write)?;
        let mut out = BufWriter::new(GzEncoder::new(temporary, Compression::default()));
        writeln!(out, "{}", serde_json::to_string(&header)?)?;
        let rows = store.dump(&mut out).await?;
        let temporary = out
            .into_inner()
            .map_err(std::io::IntoInnerError::into_error)?
            .finish()
            .with_context(cannot_write)?;
        temporary.as_file().sync_all()?;
        temporary.persist(&file).with_context(cannot_write)?;
        Ok((rows, header.secret_key.is_some()))
    }

    /// Restores a backup into a new database, and then migrates it. Returns the number of rows.
    pub async fn restore(&self, schema: &Schema, file: &Path) -> Result<u64> {
        let (header, lines) = open_backup(file)?;
        let mut backup_schema = schema.to_vec();
        for (extension, migrations) in &mut backup_schema {
            migrations.retain(|migration| {
                header.migrations.contains(&(extension.clone(), migration.version))
            });
        }
        let known: usize = backup_schema.iter().map(|(_, migrations)| migrations.len()).sum();
        ensure!(
            header.cutover_backup == FORMAT_VERSION && known == header.migrations.len(),
            "the backup is from a newer version, or one with other extensions"
        );

        self.require_own_database().await?;
        self.require_no_overwrite(&header).await?;
        let installation = self.open().await?;
        installation.store.migrate_up(&backup_schema).await?;
        let rows = installation.store.load(lines).await.context("nothing was restored")?;
        if let Some(key) = &header.secret_key {
            write_private(&self.key_file(), key).await?;
        }
        if let Some(node) = &header.node {
            write_private(&self.data.join(Installation::NODE_FILE), node).await?;
        }
        installation.store.migrate_up(schema).await?;
        Ok(rows)
    }

    /// Copies every row to the empty database at `url`, in one transaction. Returns the number of
    /// rows.
    pub async fn copy_database(&self, schema: &Schema, url: &str) -> Result<u64> {
        ensure!(
            url != "memory",
            "a copy in memory would be gone at once: name a PostgreSQL database"
        );
        let source = self
            .open()
            .await
            .context("the database can only be copied while Cutover is stopped")?;
        source.require_migrated(schema).await.context("check --data and --database-url")?;
        source.require_no_live_nodes().await?;
        let target = Store::open(url, Vault::new(&Vault::random_hex()?)?).await?;
        target.migrate_up(schema).await?;
        let mut dump = BufWriter::new(tempfile::tempfile_in(self.data.join("private"))?);
        source.store.dump(&mut dump).await?;
        let mut dump = dump.into_inner()?;
        dump.rewind()?;
        let rows = target.load(BufReader::new(dump).lines()).await.context("nothing was copied")?;
        if target.is_shared() {
            self.mark_shared().await?;
        }
        Ok(rows)
    }
}
