//! Git repositories: a mirror of each, and checkouts that hold a commit's files and nothing else.

mod causes;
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
pub use location::Location;
use mirror::Mirror;
pub use mirror::{Fetched, Wanted};
pub use remote::{Heads, Remote, UnknownHostKey};
use sha2::{Digest, Sha256};
pub use submodule::Tokens;
use tokio_util::sync::CancellationToken;
pub use tree::inside;

use crate::host::Output;
use crate::model::{Commit, CommitSha, Id, Tenant};

const DEEPEST_SUBMODULE: usize = 8;

pub struct Mirrors {
    dir: PathBuf,
    locks: Mutex<HashMap<PathBuf, Arc<tokio::sync::Mutex<()>>>>,
}

/// One tenant's view of one repository. Tenants share no mirror, so none reads with another's login.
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

    pub fn repository(&self, tenant: Id<Tenant>, remote: Remote) -> Repository<'_> {
        Repository { mirrors: self, tenant, remote, submodules: Default::default() }
    }
}

/// Sets how long a git server may stay silent. Call it before any thread is started.
#[allow(unsafe_code)]
pub fn configure(patience: Duration) -> Result<()> {
    let milliseconds = i32::try_from(patience.as_millis()).unwrap_or(i32::MAX);
    // SAFETY: these write libgit2's globals with no lock, and no other thread exists yet.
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

    /// Does `work` on a thread, alone on the mirror. If this future is dropped, a fetch stops too.
    async fn with_mirror<T: Send + 'static>(
        &self,
        work: impl FnOnce(Mirror) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.remote.permit().await?;
        let path = self.path();
        let locks = &self.mirrors.locks;
        let lock = locks
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .entry(path.clone())
            .or_default()
            .clone();
        let held = lock.lock_owned().await;
        let stop = CancellationToken::new();
        let mirror = Mirror { path, remote: self.remote.clone(), stop: stop.clone() };
        let _stop_on_drop = stop.drop_guard();
        tokio::task::spawn_blocking(move || (work(mirror), held).0).await?
    }

    pub async fn heads(&self) -> Result<Heads> {
        self.remote.heads().await
    }

    /// Fetches, and says what `wanted` is.
    pub async fn resolve(&self, wanted: Wanted) -> Result<Fetched> {
        self.with_mirror(move |mirror| mirror.healing(|repo| mirror.fetch(repo, &wanted))).await
    }

    /// Fetches, and fills `into` with the commit's files, its submodules' and their LFS content.
    pub async fn check_out(
        &self,
        wanted: Wanted,
        into: &Path,
        out: &dyn Output,
    ) -> Result<Fetched> {
        self.check_out_nested(wanted, into, out, 0).await
    }

    async fn check_out_nested(
        &self,
        wanted: Wanted,
        into: &Path,
        out: &dyn Output,
        depth: usize,
    ) -> Result<Fetched> {
        let target = into.to_owned();
        let work = move |mirror: Mirror| {
            mirror.healing(|repo| {
                let fetched = mirror.fetch(repo, &wanted)?;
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
            if depth == DEEPEST_SUBMODULE {
                bail!("submodules nest deeper than {DEEPEST_SUBMODULE} levels");
            }
            out.say(&format!("submodule {} at {}", path.display(), commit.short()));
            let nested = async {
                let repository =
                    Self { remote: self.submodule_remote(&url).await?, ..self.clone() };
                let wanted = Wanted { git_ref: None, commit: Some(commit) };
                Box::pin(repository.check_out_nested(wanted, &into.join(&path), out, depth + 1))
                    .await
            };
            nested.await.with_context(|| format!("submodule {}", path.display()))?;
        }
        Ok(fetched)
    }

    pub async fn history(&self, tip: &CommitSha, most: usize) -> Result<Vec<Commit>> {
        let tip = tip.clone();
        self.with_mirror(move |mirror| mirror.history(&tip, most)).await
    }

    /// Whether `older` is in the history of `newer`, and is not `newer` itself.
    pub async fn precedes(&self, older: &CommitSha, newer: &CommitSha) -> Result<bool> {
        let (older, newer) = (older.clone(), newer.clone());
        self.with_mirror(move |mirror| mirror.precedes(&older, &newer)).await
    }

    /// The paths that differ between `commit` and `base`, or `None` if `base` is not to be had.
    pub async fn changed(&self, base: Base, commit: &CommitSha) -> Result<Option<Vec<String>>> {
        let commit = commit.clone();
        self.with_mirror(move |mirror| mirror.changed(&base, &commit)).await
    }
}

/// What a commit's changes are counted from.
pub enum Base {
    Commit(CommitSha),
    /// The point at which the commit left this branch.
    Branch(String),
}
