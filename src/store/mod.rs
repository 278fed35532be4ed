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

/// How long to wait for a database connection, or for this node to have a lease.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// Begins a PostgreSQL transaction. The idle timeout releases the row locks of a node that is
/// paused in a transaction. The lock timeout is shorter, so that the paused node's next transaction
/// has given up before it could take those rows.
const BEGIN_SHARED: &str =
    "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '8s'; SET LOCAL lock_timeout = '6s'";
const SQLITE_PRAGMAS: &str =
    "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA temp_store = MEMORY";

/// Whether opening an SQLite file locks other processes out of it.
#[derive(Clone, Copy, PartialEq)]
enum FileAccess {
    Exclusive,
    Shared,
}

/// A handle to the database, which is cheap to clone.
#[derive(Clone)]
pub struct Store {
    readers: AnyPool,
    /// SQLite has one writer at a time, so writers queue here and not in its busy loop.
    writers: AnyPool,
    vault: Arc<Vault>,
    /// A separate connection for renewing the lease, so that a busy pool cannot delay the renewal.
    heartbeat: AnyPool,
    topics: notifications::Topics,
    burst: Arc<notifications::Burst>,
    locks: Arc<locks::Locks>,
    /// Set only in the store that [`Self::join`] returns, whose transactions fail once the lease is
    /// lost.
    lease: Option<Lease>,
    /// The lease from the node's most recent join.
    latest_lease: watch::Sender<Option<Lease>>,
    is_postgres: bool,
    /// Keeps an in-memory database alive, because it is deleted when its last connection closes.
    _keep_alive: Option<Arc<Mutex<AnyConnection>>>,
    /// Keeps a second process from using an SQLite file. It would treat this process's runs as
    /// interrupted.
    _lock: Option<Arc<File>>,
}

impl Store {
    /// Opens `sqlite:PATH`, `postgres://…` or `memory`.
    pub async fn open(url: &str, vault: Vault) -> Result<Self> {
        Self::connect(url, vault, FileAccess::Exclusive).await
    }

    /// Opens an existing database that a running Cutover may be using. Secrets cannot be decrypted.
    pub async fn open_unlocked(url: &str) -> Result<Self> {
        Self::connect(url, Vault::new(&Vault::random_hex()?)?, FileAccess::Shared).await
    }

    pub fn with_vault(&self, vault: Vault) -> Self {
        Self { vault: Arc::new(vault), ..self.clone() }
    }

    async fn connect(url: &str, vault: Vault, access: FileAccess) -> Result<Self> {
        sqlx::any::install_default_drivers();
        let mut keep_alive = None;
        let mut lock = None;
        let (readers, writers) = if url == "memory" || url.ends_with(":memory:") {
            let url = format!("sqlite:memory-{}?mode=memory&cache=shared", uuid::Uuid::now_v7());
            keep_alive = Some(Arc::new(Mutex::new(AnyConnection::connect(&url).await?)));
            let pool = pool(1).connect(&url).await?;
            (pool.clone(), pool)
        } else if let Some(path) = sqlite_path(url) {
            let cannot_open = || format!("cannot open the database {}", path.display());
            if access == FileAccess::Exclusive {
                lock = Some(Arc::new(lock_sqlite(path).with_context(cannot_open)?));
            }
            open_sqlite(path).await.with_context(cannot_open)?
        } else if url.starts_with("postgres://") || url.starts_with("postgresql://") {
            let pool = open_postgres(url).await?;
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
            _keep_alive: keep_alive,
            _lock: lock,
        })
    }

    /// Returns a reader. Never use it while holding a transaction: there may be only one
    /// connection.
    pub fn read(&self) -> Reader {
        Reader { store: self.clone(), transaction: None }
    }

    /// Begins a transaction. Nothing is stored unless [`Tx::commit`] is called.
    pub async fn begin(&self) -> Result<Tx> {
        let mut tx = self.begin_unfenced().await?;
        if let Some(lease) = &self.lease {
            tx.require_member(lease.node).await?;
        }
        Ok(tx)
    }

    /// Begins a transaction without checking the node's lease.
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
    AnyPoolOptions::new().max_connections(size).acquire_timeout(CONNECT_TIMEOUT)
}

async fn open_postgres(url: &str) -> Result<AnyPool> {
    let cannot_connect = |error: sqlx::Error| {
        let cause =
            error.as_database_error().map_or(error.to_string(), |error| error.message().into());
        anyhow!(
            "cannot connect to PostgreSQL ({cause}): check the URL, that the server is up, \
             and that the database has been created"
        )
    };
    // A single connection reports the cause at once, where a pool would only time out.
    AnyConnection::connect(url).await.map_err(cannot_connect)?.close().await?;
    Ok(pool(10).connect_lazy(url)?)
}

/// Returns the path in a database URL of the form `sqlite:PATH`.
pub fn sqlite_path(url: &str) -> Option<&Path> {
    let path = url.strip_prefix("sqlite:")?;
    let path = path.strip_prefix("//").unwrap_or(path);
    Some(Path::new(path.split_once("?mode=").map_or(path, |(path, _)| path)))
}

fn lock_sqlite(path: &Path) -> Result<File> {
    // SQLite gives its WAL and shared-memory files the permissions of the database file.
    OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
    let lock = File::create(path.canonicalize()?.with_added_extension("lock"))?;
    match lock.try_lock() {
        Err(TryLockError::WouldBlock) => bail!("another Cutover is already using it"),
        locked => Ok(locked.map(|()| lock)?),
    }
}

async fn open_sqlite(path: &Path) -> Result<(AnyPool, AnyPool)> {
    let path = std::path::absolute(path)?;
    let url = url::Url::from_file_path(&path).ok().context("its path is not valid in a URL")?;
    let url = format!("sqlite:{}", url.path());
    let durable = pool(1).test_before_acquire(false).after_connect(|connection, _| {
        Box::pin(async move {
            connection.execute(SQLITE_PRAGMAS).await?;
            Ok(())
        })
    });
    let writers = durable.connect(&url).await?;
    Ok((pool(3).test_before_acquire(false).connect_lazy(&url)?, writers))
}
