//! Opening a data folder and its database, and setting both up on first use.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};

use crate::host::{Host, Local};
use crate::model::{Entity, Id, Tenant};
use crate::stages::{Adapters, Machines};
use crate::store::{Store, Vault};

const OPERATOR: &str = "default";

pub struct Installation {
    pub adapters: Arc<Adapters>,
    pub operator: Id<Tenant>,
    /// Held for as long as the process lives, however it ends.
    _lock: File,
}

impl Installation {
    pub const TOKEN_FILE: &str = "admin.token";
    /// Holds the address that `serve` last listened on, for a CLI on the same machine.
    pub const URL_FILE: &str = "url";

    pub async fn open(
        data: &Path,
        database_url: Option<&str>,
        secret_key: Option<&str>,
        builder: Option<String>,
    ) -> Result<Self> {
        let unusable =
            || format!("cannot use the data folder {}: choose another with --data", data.display());
        let data = &std::path::absolute(data).with_context(unusable)?;
        // The folder itself stays open, so that a joined Caddy can reach the route files in it.
        Local.create_dir(&data.join("private"), 0o700).await.with_context(unusable)?;
        let lock = File::create(data.join("private/lock")).with_context(unusable)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another Cutover is already using {}", data.display())
            }
            locked => locked.with_context(unusable)?,
        }

        let key_file = data.join("secret.key");
        let (key, is_new) = match secret_key {
            Some(key) => (key.into(), false),
            None => read_or_generate(&key_file).await?,
        };
        let default_url = format!("sqlite:{}", data.join("cutover.db").display());
        let store = Store::open(database_url.unwrap_or(&default_url), Vault::new(&key)?).await?;
        store.migrate().await.context("cannot migrate the database")?;

        let mut tx = store.begin().await?;
        tx.check_key().await?;
        // Only now: a new key must not be left beside a database that needs its old one.
        if is_new {
            Local.write_file(&key_file, format!("{key}\n").as_bytes(), 0o600).await?;
        }
        let operator = match tx.named::<Tenant>(OPERATOR).await? {
            Some(tenant) => tenant.entity.id,
            None => {
                let tenant = Tenant { entity: Entity::new(), name: OPERATOR.into() };
                tx.insert(&tenant).await.map(|()| tenant.entity.id)?
            }
        };
        let token_file = data.join(Self::TOKEN_FILE);
        let (token, is_new) = read_or_generate(&token_file).await?;
        if is_new {
            Local.write_file(&token_file, format!("{token}\n").as_bytes(), 0o600).await?;
        }
        tx.put_token(operator, "admin", &token).await?;
        tx.commit().await?;
        let fleet = Machines::new(store.clone(), &operator.short(), data.join("private"), builder);
        Ok(Self {
            adapters: Arc::new(Adapters::new(store, Box::new(fleet), data, operator.short())),
            operator,
            _lock: lock,
        })
    }
}

/// The file's one line or else a new random one, and whether it is new.
async fn read_or_generate(path: &Path) -> Result<(String, bool)> {
    let content = Local.read_file(path).await?.unwrap_or_default();
    match String::from_utf8_lossy(&content).trim() {
        "" => Ok((Vault::random_hex()?, true)),
        kept => Ok((kept.into(), false)),
    }
}
