//! Git repositories: a mirror of each, and checkouts that hold a commit's files and nothing else.

mod connection;
mod diagnosis;
mod host_key;
mod lfs;
pub mod local;
mod location;
mod mirror;
mod remote;
mod submodule;
mod tree;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail};
pub use connection::UnknownHostKey;
pub use location::Location;
use mirror::Mirror;
pub use mirror::{Fetched, Revision};
pub use remote::{Heads, Remote};
use sha2::{Digest, Sha256};
pub use submodule::Tokens;
use tokio_util::sync::CancellationToken;
pub use tree::inside;

use crate::host::Output;
use crate::model::{Commit, CommitSha, Id, Tenant};

const MAX_SUBMODULE_DEPTH: usize = 8;

/// This node's mirrors of all repositories.
pub struct Mirrors {
    dir: PathBuf,
    /// One lock for each mirror, by its path.
    locks: Mutex<HashMap<PathBuf, Arc<tokio::sync::Mutex<()>>>>,
}

/// One tenant's view of one repository. Tenants share no mirror, so no tenant can read what was
/// fetched with another's credentials.
#[derive(Clone)]
pub struct Repository<'a> {
    mirrors: &'a Mirrors,
    tenant: Id<Tenant>,
    remote: Remote,
    submodules: submodule::SubmoduleAccess,
}

impl Mirrors {
    pub fn new(dir: PathBuf) -> Self {
        Self { dir, locks: Mutex::default() }
    }

    /// The tenant's view of `remote`. Nothing is fetched until it is used.
    pub fn repository(&self, tenant: Id<Tenant>, remote: Remote) -> Repository<'_> {
        Repository { mirrors: self, tenant, remote, submodules: Default::default() }
    }
}

/// Sets libgit2's global options. `timeout` is how long a git server may stay silent. Call this
/// before any thread is started.
#[allow(unsafe_code)]
pub fn configure(timeout: Duration) -> Result<()> {
    let milliseconds = i32::try_from(timeout.as_millis()).unwrap_or(i32::MAX);
    // SAFETY: These calls write libgit2's globals with no lock, and no other thread exists yet.
    unsafe {
        git2::opts::set_server_connect_timeout_in_milliseconds(milliseconds)?;
        git2::opts::set_server_timeout_in_milliseconds(milliseconds)?;
        // A bare repository usually belongs to a `git` user. libgit2 runs none of its hooks.
        git2::opts::set_verify_owner_validation(false)?;
    }
    Ok(())
}

impl Repository<'_> {
    fn path(&self) -> PathBuf {
        let digest = Sha256::digest(format!("{} {}", self.tenant, self.remote.location));
        self.mirrors.dir.join(hex::encode(&digest[..12]))
    }

    /// Runs `work` on a blocking thread, with the mirror locked. Dropping the future cancels a
    /// fetch or a checkout that is in progress.
    async fn with_mirror<T: Send + 'static>(
        &self,
        work: impl FnOnce(Mirror) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.remote.check_egress().await?;
        let path = self.path();
        let locks = &self.mirrors.locks;
        let lock = locks
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .entry(path.clone())
            .or_default()
            .clone();
        let guard = lock.lock_owned().await;
        let stop = CancellationToken::new();
        let mirror = Mirror { path, remote: self.remote.clone(), stop: stop.clone() };
        let _stop_on_drop = stop.drop_guard();
        let task = tokio::task::spawn_blocking(move || {
            // The thread owns the lock, because it can outlive this future.
            let _guard = guard;
            work(mirror)
        });
        task.await?
    }

    /// Lists the remote's branches, without fetching them.
    pub async fn heads(&self) -> Result<Heads> {
        self.remote.heads().await
    }

    /// Fetches, and resolves `revision` to a commit.
    pub async fn resolve(&self, revision: Revision) -> Result<Fetched> {
        self.with_mirror(move |mirror| mirror.with_repair(|repo| mirror.fetch(repo, &revision)))
            .await
    }

    /// Fetches, and fills `into` with the commit's files, its submodules' and their LFS content.
    pub async fn check_out(
        &self,
        revision: Revision,
        into: &Path,
        out: &dyn Output,
    ) -> Result<Fetched> {
        self.check_out_nested(revision, into, out, 0).await
    }

    async fn check_out_nested(
        &self,
        revision: Revision,
        into: &Path,
        out: &dyn Output,
        depth: usize,
    ) -> Result<Fetched> {
        let target = into.to_owned();
        let work = move |mirror: Mirror| {
            mirror.with_repair(|repo| {
                let fetched = mirror.fetch(repo, &revision)?;
                let written = tree::write(repo, &fetched.commit.sha, &target, &mirror.stop)?;
                Ok((fetched, written))
            })
        };
        let (fetched, written) = self.with_mirror(work).await?;
        if !written.pointers.is_empty() {
            out.say(&format!("fetching {} file(s) from Git LFS", written.pointers.len()));
            lfs::replace_pointers(
                &self.remote,
                &self.path().with_extension("lfs"),
                &written.pointers,
            )
            .await?;
        }
        for tree::Submodule { path, url, commit } in written.submodules {
            if depth == MAX_SUBMODULE_DEPTH {
                bail!("submodules nest deeper than {MAX_SUBMODULE_DEPTH} levels");
            }
            out.say(&format!("submodule {} at {}", path.display(), commit.short()));
            let nested = async {
                let repository =
                    Self { remote: self.submodule_remote(&url).await?, ..self.clone() };
                let revision = Revision { git_ref: None, commit: Some(commit) };
                Box::pin(repository.check_out_nested(revision, &into.join(&path), out, depth + 1))
                    .await
            };
            nested.await.with_context(|| format!("submodule {}", path.display()))?;
        }
        Ok(fetched)
    }

    /// Lists `tip` and up to `limit` of its first-parent ancestors, newest first.
    pub async fn history(&self, tip: &CommitSha, limit: usize) -> Result<Vec<Commit>> {
        let tip = tip.clone();
        self.with_mirror(move |mirror| mirror.history(&tip, limit)).await
    }

    /// Whether `older` is in the history of `newer`, and is not `newer` itself.
    pub async fn is_ancestor(&self, older: &CommitSha, newer: &CommitSha) -> Result<bool> {
        let older = older.clone();
        let newer = newer.clone();
        self.with_mirror(move |mirror| mirror.is_ancestor(&older, &newer)).await
    }

    /// Lists the paths that differ between `commit` and `base`. Returns `None` if the mirror does
    /// not have `base`.
    pub async fn changed_paths(
        &self,
        base: Base,
        commit: &CommitSha,
    ) -> Result<Option<Vec<String>>> {
        let commit = commit.clone();
        self.with_mirror(move |mirror| mirror.changed_paths(&base, &commit)).await
    }
}

/// What a commit is compared with to find its changed paths.
pub enum Base {
    /// This exact commit.
    Commit(CommitSha),
    /// The merge base of the commit and this branch.
    Branch(String),
}
