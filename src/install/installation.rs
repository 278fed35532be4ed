//! A data folder and its database: opening them, and setting both up on first use.

use std::fs::{File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::deploy::Plugins;
use crate::deploy::{ConnectionPool, Services, admin_token};
use crate::host::{Host, Local};
use crate::model::{Entity, Id, Node, Tenant, names};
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
    lock: File,
}

impl Home {
    pub fn key_file(&self) -> PathBuf {
        self.data.join("secret.key")
    }

    /// Where a new key waits while the secrets are encrypted with it.
    fn next_key_file(&self) -> PathBuf {
        self.data.join("secret.key.next")
    }

    /// Marks a data folder whose database is elsewhere. It does not hold the URL, which has a password.
    fn shared_file(&self) -> PathBuf {
        self.data.join("uses-postgresql")
    }

    pub async fn mark_shared(&self) -> Result<()> {
        write_private(
            &self.shared_file(),
            "This keeps Cutover from opening an SQLite database here.",
        )
        .await
    }

    fn url(&self) -> Result<String> {
        if let Some(url) = &self.database_url {
            return Ok(url.clone());
        }
        ensure!(
            !self.shared_file().exists(),
            "this data folder's database is in PostgreSQL: give --database-url, or set CUTOVER_DATABASE_URL. \
             To go back to the SQLite file as it was, delete {}",
            self.shared_file().display()
        );
        Ok(format!("sqlite:{}", self.data.join("cutover.db").display()))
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
        let mut store = Store::open(&self.url()?, Vault::new(&key)?).await?;
        // A rotation may have been cut off between the database's commit and the file's rename.
        // An empty database takes any key, so the next one counts only where the present one fails.
        if let (next, false) = read_or_generate(&self.next_key_file()).await?
            && store.begin().await?.check_key().await.is_err()
        {
            let rotated = store.with_vault(Vault::new(&next)?);
            if rotated.begin().await?.check_key().await.is_ok() {
                tokio::fs::rename(self.next_key_file(), self.key_file()).await?;
                store = rotated;
            }
        }
        Ok(Installation { store, data, new_key: is_new.then_some(key), lock })
    }

    /// Opens the database to look at, beside any Cutover that is using it. No secret can be read.
    pub async fn open_store_unlocked(&self) -> Result<Store> {
        Store::open_unlocked(&self.url()?).await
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
        installation.require_no_live_nodes().await?;
        if let Some(key) = key {
            return installation.store.reencrypt(&Vault::new(&key)?).await;
        }
        let key = Vault::random_hex()?;
        write_private(&self.next_key_file(), &key).await?;
        let count = installation.store.reencrypt(&Vault::new(&key)?).await?;
        Ok(tokio::fs::rename(self.next_key_file(), self.key_file()).await.map(|()| count)?)
    }
}

impl Installation {
    pub const TOKEN_FILE: &str = admin_token::FILE;
    /// Holds the node's name.
    pub const NODE_FILE: &str = "node";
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

    /// Fails while any node serves the database.
    pub async fn require_no_live_nodes(&self) -> Result<()> {
        // A database with no tables yet has no nodes either.
        let nodes = self.store.read().live_nodes().await.unwrap_or_default();
        let names: Vec<_> = nodes.into_iter().map(|node| node.name).collect();
        ensure!(
            names.is_empty(),
            "stop every node first: {} still serve(s) this database",
            names.join(", ")
        );
        Ok(())
    }

    /// Only once the node has joined: a copy of its data folder must not replace its token.
    pub async fn ensure_admin_token(&self, operator: Id<Tenant>, node: &str) -> Result<()> {
        let file = self.data.join(Self::TOKEN_FILE);
        let (token, is_new) = read_or_generate(&file).await?;
        if is_new {
            write_private(&file, &token).await?;
        }
        let mut tx = self.store.begin().await?;
        tx.put_token(operator, &admin_token::name(&self.store, node), &token).await?;
        tx.commit().await
    }

    /// The machine's name and four random digits, unless the data folder has one.
    async fn node_name(&self) -> Result<String> {
        let file = self.data.join(Self::NODE_FILE);
        let (kept, is_new) = read_or_generate(&file).await?;
        if !is_new {
            names::name(&kept).map_err(|mistake| anyhow!("{}: {mistake}", file.display()))?;
            return Ok(kept);
        }
        let host =
            std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().to_lowercase();
        let host = host
            .trim()
            .split('.')
            .next()
            .filter(|host| host.len() < 32 && names::name(host).is_ok());
        let name = format!("{}-{}", host.unwrap_or("node"), &kept[..4]);
        write_private(&file, &name).await.map(|()| name)
    }

    pub fn node(&self, name: &str, url: String) -> Result<Node> {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let lock = self.lock.metadata()?;
        let data_dir_id = format!("{} {} {}", boot.trim(), lock.dev(), lock.ino());
        Ok(Node { entity: Entity::new(), name: name.into(), url, data_dir_id })
    }

    /// Makes the secret key, the operator and the node's name if they are missing. The database must be migrated.
    pub async fn set_up(
        &self,
        plugins: Plugins,
        builder: Option<String>,
    ) -> Result<(Arc<Services>, Id<Tenant>)> {
        let mut tx = self.store.begin().await?;
        match tx.check_key().await {
            Err(_) if self.new_key.is_some() => bail!(
                "this database was made with another secret key, and none is here: \
                 copy the secret.key that it was made with to the data folder, or set CUTOVER_SECRET_KEY"
            ),
            checked => checked?,
        }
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
        tx.commit().await?;
        let node = self.node_name().await?;
        let (store, label) = (self.store.clone(), operator.short());
        let connections =
            ConnectionPool::new(store.clone(), &label, &node, self.data.join("private"), builder);
        let services =
            Services::new(store, Arc::new(connections), plugins, &self.data, &label, &node);
        Ok((Arc::new(services), operator))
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
