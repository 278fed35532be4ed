//! A data folder and its database: opening them, and setting both up on first use.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use crate::host::{Host, Local};
use crate::model::{Id, Tenant};
use crate::stages::{Adapters, Machines, Parts};
use crate::store::{Schema, Store, Vault};

/// Where an installation is.
pub struct Home {
    pub data: PathBuf,
    pub database_url: Option<String>,
    /// In place of the data folder's.
    pub secret_key: Option<String>,
}

/// An installation's database, and the data folder to go with it.
pub struct Installation {
    pub store: Store,
    data: PathBuf,
    /// A key that has been made up, and is not yet in its file.
    new_key: Option<String>,
    /// Held for as long as this lives, however the process ends.
    _lock: Option<File>,
}

impl Home {
    pub fn key_file(&self) -> PathBuf {
        self.data.join("secret.key")
    }

    /// Where a new key waits while the secrets are encrypted with it.
    fn next_key_file(&self) -> PathBuf {
        self.data.join("secret.key.next")
    }

    fn url(&self) -> String {
        self.database_url
            .clone()
            .unwrap_or_else(|| format!("sqlite:{}", self.data.join("cutover.db").display()))
    }

    /// Opens it for this process alone.
    pub async fn open(&self) -> Result<Installation> {
        let unusable = || {
            format!(
                "cannot use the data folder {}: choose another with --data",
                self.data.display()
            )
        };
        let data = std::path::absolute(&self.data).with_context(unusable)?;
        // The folder itself stays open, so that a joined Caddy can reach the route files in it.
        Local.create_dir(&data.join("private"), 0o700).await.with_context(unusable)?;
        let lock = File::create(data.join("private/lock")).with_context(unusable)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another Cutover is already using {}", data.display())
            }
            locked => locked.with_context(unusable)?,
        }
        let (key, is_new) = match &self.secret_key {
            Some(key) => (key.clone(), false),
            None => read_or_generate(&self.key_file()).await?,
        };
        let mut store = Store::open(&self.url(), Vault::new(&key)?).await?;
        // A rotation may have been cut off between the database's commit and the file's rename.
        if let (next, false) = read_or_generate(&self.next_key_file()).await? {
            let rotated = store.with_vault(Vault::new(&next)?);
            if rotated.begin().await?.check_key().await.is_ok() {
                tokio::fs::rename(self.next_key_file(), self.key_file()).await?;
                store = rotated;
            }
        }
        Ok(Installation { store, data, new_key: is_new.then_some(key), _lock: Some(lock) })
    }

    /// Opens the database to look at, beside any Cutover that is using it. No secret can be read.
    pub async fn peek(&self) -> Result<Store> {
        Store::open_beside(&self.url()).await
    }

    /// Encrypts every secret anew: with `key`, or else with a new key that goes to the data folder.
    pub async fn rotate_key(&self, schema: &Schema, key: Option<String>) -> Result<u64> {
        ensure!(
            self.secret_key.is_some() == key.is_some(),
            "CUTOVER_SECRET_KEY and CUTOVER_NEW_SECRET_KEY go together"
        );
        let installation =
            self.open().await.context("the key is rotated while Cutover is stopped")?;
        installation.require_migrated(schema).await?;
        if let Some(key) = key {
            return installation.store.reseal(&Vault::new(&key)?).await;
        }
        let key = Vault::random_hex()?;
        write_private(&self.next_key_file(), &key).await?;
        let count = installation.store.reseal(&Vault::new(&key)?).await?;
        Ok(tokio::fs::rename(self.next_key_file(), self.key_file()).await.map(|()| count)?)
    }
}

impl Installation {
    pub const TOKEN_FILE: &str = "admin.token";
    pub const TOKEN_NAME: &str = "admin";
    /// Holds the address that `serve` last listened on, for a CLI on the same machine.
    pub const URL_FILE: &str = "url";

    pub async fn require_migrated(&self, schema: &Schema) -> Result<()> {
        let pending = self
            .store
            .migration_states(schema)
            .await?
            .iter()
            .filter(|state| state.applied.is_none())
            .count();
        ensure!(pending == 0, "the database has {pending} pending migration(s): run `migrate up`");
        Ok(())
    }

    /// Makes the secret key, the operator and the admin token if they are missing. The database must be migrated.
    pub async fn set_up(
        &self,
        parts: Parts,
        builder: Option<String>,
    ) -> Result<(Arc<Adapters>, Id<Tenant>)> {
        let mut tx = self.store.begin().await?;
        tx.check_key().await?;
        // Only now: a new key must not be left beside a database that needs its old one.
        if let Some(key) = &self.new_key {
            write_private(&self.data.join("secret.key"), key).await?;
        }
        let operator = match tx.named::<Tenant>(Tenant::OPERATOR).await? {
            Some(tenant) => tenant.entity.id,
            None => {
                let tenant = Tenant::new(Tenant::OPERATOR, true);
                tx.insert(&tenant).await.map(|()| tenant.entity.id)?
            }
        };
        let token_file = self.data.join(Self::TOKEN_FILE);
        let (token, is_new) = read_or_generate(&token_file).await?;
        if is_new {
            write_private(&token_file, &token).await?;
        }
        tx.put_token(operator, Self::TOKEN_NAME, &token).await?;
        tx.commit().await?;
        let fleet = Machines::new(
            self.store.clone(),
            &operator.short(),
            self.data.join("private"),
            builder,
        );
        Ok((
            Arc::new(Adapters::new(
                self.store.clone(),
                Box::new(fleet),
                parts,
                &self.data,
                operator.short(),
            )),
            operator,
        ))
    }
}

pub async fn write_private(path: &Path, line: &str) -> Result<()> {
    Local.write_file(path, format!("{line}\n").as_bytes(), 0o600).await
}

/// The file's one line or else a new random one, and whether it is new.
pub async fn read_or_generate(path: &Path) -> Result<(String, bool)> {
    let content = Local.read_file(path).await?.unwrap_or_default();
    match String::from_utf8_lossy(&content).trim() {
        "" => Ok((Vault::random_hex()?, true)),
        kept => Ok((kept.into(), false)),
    }
}
