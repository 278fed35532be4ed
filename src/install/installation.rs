//! Opens a data folder and its database, and sets both up on first use.

use std::fs::{File, TryLockError};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};

use crate::deploy::{ConnectionPool, Plugins, Services, admin_token};
use crate::host::{Host, Local};
use crate::model::{Entity, Id, Node, Tenant, names};
use crate::store::{Schema, Store, Vault};

/// The location of an installation: its data folder and its database.
pub struct Home {
    pub data: PathBuf,
    pub database_url: Option<String>,
    /// A secret key to use in place of the data folder's.
    pub secret_key: Option<String>,
}

/// An open installation: its database and its locked data folder.
pub struct Installation {
    pub store: Store,
    data: PathBuf,
    /// A secret key that has been generated, and is not yet written to its file.
    new_key: Option<String>,
    /// The lock on the data folder. It is released when this is dropped, or however the process
    /// ends.
    lock: File,
}

impl Home {
    pub fn key_file(&self) -> PathBuf {
        self.data.join("secret.key")
    }

    /// Returns the file that holds a new key while the secrets are re-encrypted with it.
    fn next_key_file(&self) -> PathBuf {
        self.data.join("secret.key.next")
    }

    /// Returns the file that marks a data folder whose database is in PostgreSQL. The file does not
    /// contain the URL, which has a password.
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
            "this data folder's database is in PostgreSQL: give --database-url, or set \
             CUTOVER_DATABASE_URL. To go back to the SQLite file as it was, delete {}",
            self.shared_file().display()
        );
        Ok(format!("sqlite:{}", self.data.join("cutover.db").display()))
    }

    /// Opens the installation, and locks other processes out of its data folder.
    pub async fn open(&self) -> Result<Installation> {
        let cannot_use = || {
            format!(
                "cannot use the data folder {}: choose another with --data",
                self.data.display()
            )
        };
        let data = std::path::absolute(&self.data).with_context(cannot_use)?;
        // The data folder itself stays readable, so that an external Caddy can read the route files
        // in it.
        Local.create_dir(&data.join("private"), 0o700).await.with_context(cannot_use)?;
        let lock = File::create(data.join("private/lock")).with_context(cannot_use)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another Cutover is already using {}", data.display())
            }
            locked => locked.with_context(cannot_use)?,
        }
        let (key, is_new) = match &self.secret_key {
            Some(key) => (key.clone(), false),
            None => read_or_generate(&self.key_file()).await?,
        };
        let store = Store::open(&self.url()?, Vault::new(&key)?).await?;
        let store = self.finish_key_rotation(store).await?;
        Ok(Installation { store, data, new_key: is_new.then_some(key), lock })
    }

    /// Completes a key rotation that was interrupted between the database's commit and the
    /// rename of the key file. Returns the store with the key that the database now needs.
    async fn finish_key_rotation(&self, store: Store) -> Result<Store> {
        // An empty database accepts any key, so the next key is tried only if this one fails.
        if let Some(next) = read_line(&self.next_key_file()).await?
            && store.begin().await?.check_key().await.is_err()
        {
            let rotated = store.with_vault(Vault::new(&next)?);
            if rotated.begin().await?.check_key().await.is_ok() {
                tokio::fs::rename(self.next_key_file(), self.key_file()).await?;
                return Ok(rotated);
            }
        }
        Ok(store)
    }

    /// Opens the database even while a Cutover is using it. Secrets cannot be decrypted.
    pub async fn open_store_unlocked(&self) -> Result<Store> {
        Store::open_unlocked(&self.url()?).await
    }

    /// Re-encrypts every secret with `key`, or else with a new key that is saved in the data
    /// folder. Returns the number of values.
    pub async fn rotate_key(&self, schema: &Schema, key: Option<String>) -> Result<u64> {
        ensure!(
            self.secret_key.is_some() == key.is_some(),
            "set both CUTOVER_SECRET_KEY and CUTOVER_NEW_SECRET_KEY, or neither"
        );
        let installation =
            self.open().await.context("the key can only be rotated while Cutover is stopped")?;
        installation.require_migrated(schema).await?;
        installation.require_no_live_nodes().await?;
        if let Some(key) = key {
            return installation.store.reencrypt(&Vault::new(&key)?).await;
        }
        let key = Vault::random_hex()?;
        write_private(&self.next_key_file(), &key).await?;
        let count = installation.store.reencrypt(&Vault::new(&key)?).await?;
        tokio::fs::rename(self.next_key_file(), self.key_file()).await?;
        Ok(count)
    }
}

impl Installation {
    /// The file that contains the node's admin token.
    pub const TOKEN_FILE: &str = admin_token::FILE;
    /// The file that contains the node's name.
    pub const NODE_FILE: &str = "node";
    /// The file that contains the address that `serve` last listened on, for a CLI on the same
    /// machine.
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

    /// Creates the node's admin token if it is missing, and stores it in the database.
    ///
    /// Call this only after the node has joined: a copy of its data folder must not replace its
    /// token.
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

    /// Returns the node's name from the data folder. On first use it saves a new one: the host name
    /// and four random hex digits.
    async fn node_name(&self) -> Result<String> {
        let file = self.data.join(Self::NODE_FILE);
        if let Some(name) = read_line(&file).await? {
            names::name(&name).map_err(|error| anyhow!("{}: {error}", file.display()))?;
            return Ok(name);
        }
        let host =
            std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().to_lowercase();
        let host = host
            .trim()
            .split('.')
            .next()
            .filter(|host| host.len() < 32 && names::name(host).is_ok());
        let name = format!("{}-{}", host.unwrap_or("node"), &Vault::random_hex()?[..4]);
        write_private(&file, &name).await?;
        Ok(name)
    }

    pub fn node(&self, name: &str, url: String) -> Result<Node> {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let lock = self.lock.metadata()?;
        let data_dir_id = format!("{} {} {}", boot.trim(), lock.dev(), lock.ino());
        Ok(Node { entity: Entity::new(), name: name.into(), url, data_dir_id })
    }

    /// Creates the secret key, the operator and the node's name if they are missing. The database
    /// must be migrated.
    pub async fn set_up(
        &self,
        plugins: Plugins,
        builder: Option<String>,
    ) -> Result<(Arc<Services>, Id<Tenant>)> {
        let mut tx = self.store.begin().await?;
        match tx.check_key().await {
            Err(_) if self.new_key.is_some() => bail!(
                "this database was made with another secret key, and none is here: \
                 copy the secret.key that it was made with to the data folder, \
                 or set CUTOVER_SECRET_KEY"
            ),
            checked => checked?,
        }
        // The key is written only after that check: a new key must not be left beside a database
        // that needs its old one.
        if let Some(key) = &self.new_key {
            write_private(&self.data.join("secret.key"), key).await?;
        }
        let operator = match tx.named::<Tenant>(Tenant::OPERATOR).await? {
            Some(tenant) => tenant.entity.id,
            None => {
                let tenant = Tenant::operator();
                tx.insert(&tenant).await?;
                tenant.entity.id
            }
        };
        tx.commit().await?;
        let node = self.node_name().await?;
        let store = self.store.clone();
        let label = operator.short();
        let connections =
            ConnectionPool::new(store.clone(), &label, &node, self.data.join("private"), builder);
        let services =
            Services::new(store, Arc::new(connections), plugins, &self.data, &label, &node);
        Ok((Arc::new(services), operator))
    }
}

/// Writes one line to a file that only its owner can read.
pub async fn write_private(path: &Path, line: &str) -> Result<()> {
    Local.write_file(path, format!("{line}\n").as_bytes(), 0o600).await
}

/// Returns the trimmed content of a one-line file, or `None` if the file is missing or empty.
pub async fn read_line(path: &Path) -> Result<Option<String>> {
    let content = Local.read_file(path).await?.unwrap_or_default();
    match String::from_utf8_lossy(&content).trim() {
        "" => Ok(None),
        line => Ok(Some(line.into())),
    }
}

/// Returns the content of a one-line file or else a new random value, and whether it is new.
async fn read_or_generate(path: &Path) -> Result<(String, bool)> {
    match read_line(path).await? {
        Some(line) => Ok((line, false)),
        None => Ok((Vault::random_hex()?, true)),
    }
}
