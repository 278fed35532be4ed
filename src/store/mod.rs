//! The database. All SQL lives here, and the same SQL runs on SQLite and PostgreSQL.

mod access;
mod alerts;
mod apps;
mod columns;
mod database;
mod dump;
mod errors;
mod events;
mod journal;
mod locks;
mod membership;
mod notifications;
mod outbox;
mod queue;
mod reader;
mod records;
mod retention;
mod runs;
mod schema;
mod secrets;
mod sql;
#[cfg(test)]
pub mod tests;
mod tx;
mod vault;

use std::fs::{File, OpenOptions, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
pub use database::Database;
pub use errors::{is_conflict, is_outage, is_unavailable};
pub use journal::JournalEntry;
pub use locks::{Lock, LockGuard};
use membership::Lease;
pub use notifications::Topic;
pub use reader::Reader;
pub use records::Record;
pub use schema::{CORE, MIGRATIONS, Migration, MigrationState, Schema};
use sqlx::any::AnyPoolOptions;
use sqlx::{AnyConnection, AnyPool, Connection, Executor};
use tokio::sync::{Mutex, watch};
pub use tx::Tx;
pub use vault::Vault;

/// How long a database that is away is waited for.
const PATIENCE: Duration = Duration::from_secs(30);
/// So that a node that is paused in a transaction does not keep its rows from the others, and
/// its next transaction has given up before it could take them in its turn.
const BEGIN_SHARED: &str =
    "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '8s'; SET LOCAL lock_timeout = '6s'";

#[derive(Clone)]
pub struct Store {
    readers: AnyPool,
    /// SQLite has one writer at a time, so writers queue here and not in its busy loop.
    writers: AnyPool,
    vault: Arc<Vault>,
    /// A connection that a busy pool cannot keep from renewing the lease.
    heartbeat: AnyPool,
    topics: notifications::Topics,
    burst: Arc<notifications::Burst>,
    locks: Arc<locks::Locks>,
    /// Set in the store that [`Self::join`] returns, whose transactions fail once it is over.
    lease: Option<Lease>,
    latest_lease: watch::Sender<Option<Lease>>,
    is_postgres: bool,
    /// A database in memory ends with its last connection.
    _keeper: Option<Arc<Mutex<AnyConnection>>>,
    /// Keeps a second process from an SQLite file, whose runs it would take for interrupted.
    _lock: Option<Arc<File>>,
}

impl Store {
    /// Opens `sqlite:PATH`, `postgres://…` or `memory`.
    pub async fn open(url: &str, vault: Vault) -> Result<Self> {
        Self::connect(url, vault, true).await
    }

    /// Opens a database that is there already, and that a Cutover may be using. No secret opens.
    pub async fn open_unlocked(url: &str) -> Result<Self> {
        Self::connect(url, Vault::new(&Vault::random_hex()?)?, false).await
    }

    pub fn with_vault(&self, vault: Vault) -> Self {
        Self { vault: Arc::new(vault), ..self.clone() }
    }

    async fn connect(url: &str, vault: Vault, alone: bool) -> Result<Self> {
        sqlx::any::install_default_drivers();
        let (mut keeper, mut lock) = (None, None);
        let (readers, writers) = if url == "memory" || url.ends_with(":memory:") {
            let url = format!("sqlite:memory-{}?mode=memory&cache=shared", uuid::Uuid::now_v7());
            keeper = Some(Arc::new(Mutex::new(AnyConnection::connect(&url).await?)));
            let pool = pool(1).connect(&url).await?;
            (pool.clone(), pool)
        } else if let Some(path) = url.strip_prefix("sqlite:") {
            let path = path.strip_prefix("//").unwrap_or(path);
            let path = Path::new(path.split_once("?mode=").map_or(path, |(path, _)| path));
            let unusable = || format!("cannot open the database {}", path.display());
            lock = alone
                .then(|| lock_sqlite(path).map(Arc::new))
                .transpose()
                .with_context(unusable)?;
            open_sqlite(path).await.with_context(unusable)?
        } else if url.starts_with("postgres://") || url.starts_with("postgresql://") {
            // One plain connection says what is wrong at once, where a pool would only time out.
            let refused = |error: sqlx::Error| {
                let cause = error
                    .as_database_error()
                    .map_or(error.to_string(), |error| error.message().into());
                anyhow!(
                    "cannot connect to PostgreSQL ({cause}): check the URL, that the server is up, and that the database has been created"
                )
            };
            AnyConnection::connect(url).await.map_err(refused)?.close().await?;
            let pool = pool(10).connect_lazy(url)?;
            (pool.clone(), pool)
        } else {
            bail!(
                "the database URL must be `sqlite:PATH`, `postgres://USER@HOST/NAME` or `memory`"
            );
        };
        let is_postgres = url.starts_with("postgres");
        Ok(Self {
            heartbeat: if is_postgres { pool(1).connect_lazy(url)? } else { writers.clone() },
            locks: Arc::default(),
            lease: None,
            latest_lease: Default::default(),
            readers,
            writers,
            vault: Arc::new(vault),
            topics: Default::default(),
            burst: Arc::default(),
            is_postgres,
            _keeper: keeper,
            _lock: lock,
        })
    }

    /// For reading. Never use it while holding a transaction: there may be only one connection.
    pub fn read(&self) -> Reader {
        Reader { store: self.clone(), transaction: None }
    }

    /// For writing. Nothing is kept unless [`Tx::commit`] is called.
    pub async fn begin(&self) -> Result<Tx> {
        let mut tx = self.begin_unfenced().await?;
        if let Some(lease) = &self.lease {
            tx.require_member(lease.node).await?;
        }
        Ok(tx)
    }

    async fn begin_unfenced(&self) -> Result<Tx> {
        let begin = if self.is_postgres { BEGIN_SHARED } else { "BEGIN" };
        Ok(Tx::new(self.clone(), self.writers.begin_with(begin).await?))
    }

    /// Whether other nodes can be using the database.
    pub fn is_shared(&self) -> bool {
        self.is_postgres
    }

    /// Changes some fields of a record, and keeps what others wrote to the rest.
    pub async fn update<R: Record>(
        &self,
        id: crate::model::Id<R>,
        change: impl FnOnce(&mut R),
    ) -> Result<R> {
        let mut tx = self.begin().await?;
        let record = tx.update(id, change).await?;
        tx.commit().await?;
        Ok(record)
    }
}

fn pool(size: u32) -> AnyPoolOptions {
    AnyPoolOptions::new().max_connections(size).acquire_timeout(PATIENCE)
}

fn lock_sqlite(path: &Path) -> Result<File> {
    // SQLite gives its side files the permissions of this one.
    OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
    let lock = File::create(path.canonicalize()?.with_added_extension("lock"))?;
    match lock.try_lock() {
        Err(TryLockError::WouldBlock) => bail!("another Cutover is already using it"),
        locked => Ok(locked.map(|()| lock)?),
    }
}

async fn open_sqlite(path: &Path) -> Result<(AnyPool, AnyPool)> {
    let path = std::path::absolute(path)?;
    let url = url::Url::from_file_path(&path).ok().context("it has no usable path")?;
    let url = format!("sqlite:{}", url.path());
    let durable = pool(1).test_before_acquire(false).after_connect(|connection, _| {
        Box::pin(async move {
            connection
                .execute("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA temp_store = MEMORY")
                .await
                .map(drop)
        })
    });
    let writers = durable.connect(&url).await?;
    Ok((pool(3).test_before_acquire(false).connect_lazy(&url)?, writers))
}
