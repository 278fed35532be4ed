//! A bare copy of a repository. A mirror is only a cache, so a damaged one is fetched afresh.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use git2::{AutotagOption, Direction, FetchOptions, FetchPrune, Oid, Repository};
use tokio_util::sync::CancellationToken;

use super::Base;
use super::connection::{Attempt, proxy};
use super::remote::Remote;
use crate::model::{Commit, CommitSha};

/// A mirror with this many pack files is replaced. libgit2 adds a pack and its index with each
/// fetch, and cannot repack.
const MAX_PACK_FILES: usize = 600;

/// A locked mirror. Its methods block.
pub struct Mirror {
    pub path: PathBuf,
    pub remote: Remote,
    /// Cancelling this token aborts a fetch or a checkout.
    pub stop: CancellationToken,
}

/// What to fetch: `commit` if it is given, or else the commit that `git_ref` points to.
pub struct Revision {
    /// A full ref, a branch, a tag, or a commit's first digits.
    pub git_ref: Option<String>,
    pub commit: Option<CommitSha>,
}

/// The result of a fetch.
pub struct Fetched {
    /// The commit that the revision resolved to.
    pub commit: Commit,
    /// The full name of the requested ref and its current commit, if there is such a ref.
    pub tip: Option<(String, Commit)>,
}

impl Mirror {
    /// Runs `work` in the mirror. If libgit2 fails in an existing mirror, the mirror is replaced
    /// with an empty one and `work` runs again.
    pub fn with_repair<T>(&self, work: impl Fn(&Repository) -> Result<T>) -> Result<T> {
        let packs = std::fs::read_dir(self.path.join("objects/pack")).map(Iterator::count);
        if packs.is_ok_and(|files| files < MAX_PACK_FILES) {
            match self.open().and_then(|repo| work(&repo)) {
                Err(error) if error.is::<git2::Error>() => {
                    tracing::warn!(
                        "replacing the damaged mirror of {}: {error:#}",
                        self.remote.location
                    );
                }
                done => return done,
            }
        }
        if self.path.exists() {
            std::fs::remove_dir_all(&self.path).context("cannot remove the old mirror")?;
        }
        work(&Repository::init_bare(&self.path)?)
    }

    fn open(&self) -> Result<Repository> {
        Ok(Repository::open_bare(&self.path)?)
    }

    /// Updates the mirror, and resolves `revision`. Nothing is downloaded if `revision` names only
    /// a commit that the mirror already has.
    pub fn fetch(&self, repo: &Repository, revision: &Revision) -> Result<Fetched> {
        let name = revision.git_ref.as_deref();
        let find_object = |sha: &CommitSha| repo.find_object(oid(sha).ok()?, None).ok();
        if name.is_some() || revision.commit.as_ref().and_then(find_object).is_none() {
            self.download(repo, &refspecs(name))?;
        }
        let tip = match name {
            Some(name) => find_tip(repo, name)?,
            None => None,
        };
        let missing = |what: &str| anyhow!("the repository {} has no {what}", self.remote.location);
        let object = match (&revision.commit, &tip) {
            (None, Some((_, commit))) => return Ok(Fetched { commit: commit.clone(), tip }),
            (Some(sha), _) => {
                // After a force push, some servers still serve the old commit by its id.
                let fetch_by_id = || {
                    self.download(repo, &[format!("+{sha}:refs/cutover/wanted")]).ok()?;
                    find_object(sha)
                };
                let found = find_object(sha).or_else(fetch_by_id);
                found.ok_or_else(|| missing(&format!("commit {sha}")))?
            }
            (None, None) => {
                let name = name.unwrap_or("HEAD");
                let short_name = name.trim_start_matches("refs/heads/");
                repo.find_object_by_prefix(name, None)
                    .map_err(|_| missing(&format!("branch, tag or commit `{short_name}`")))?
            }
        };
        let commit =
            object.peel_to_commit().map_err(|_| missing(&format!("commit {}", object.id())))?;
        Ok(Fetched { commit: describe(&commit)?, tip })
    }

    fn download(&self, repo: &Repository, refspecs: &[String]) -> Result<()> {
        let attempt = Attempt::new(&self.remote, self.stop.clone());
        let mut remote = self.remote.open_in(repo)?;
        // Connecting separately distinguishes an unreachable remote from a damaged mirror.
        let connection =
            remote.connect_auth(Direction::Fetch, Some(attempt.callbacks()), Some(proxy()));
        let mut connection = connection.map_err(|error| attempt.explain(&error))?;
        let mut options = FetchOptions::new();
        options.remote_callbacks(attempt.callbacks()).proxy_options(proxy());
        options.download_tags(AutotagOption::None).prune(FetchPrune::On).update_fetchhead(false);
        connection.remote().fetch(refspecs, Some(&mut options), None).map_err(|error| {
            if attempt.is_connection_error(&error) { attempt.explain(&error) } else { error.into() }
        })
    }

    /// Lists `tip` and up to `limit` of its first-parent ancestors.
    pub fn history(&self, tip: &CommitSha, limit: usize) -> Result<Vec<Commit>> {
        let repo = self.open()?;
        let ancestry = std::iter::successors(Some(repo.find_commit(oid(tip)?)?), |commit| {
            commit.parent(0).ok()
        });
        ancestry.take(limit + 1).map(|commit| describe(&commit)).collect()
    }

    pub fn is_ancestor(&self, older: &CommitSha, newer: &CommitSha) -> Result<bool> {
        // A commit that the mirror lacks is in no branch's history.
        Ok(self.open()?.graph_descendant_of(oid(newer)?, oid(older)?).unwrap_or(false))
    }

    pub fn changed_paths(&self, base: &Base, commit: &CommitSha) -> Result<Option<Vec<String>>> {
        let repo = self.open()?;
        let commit = oid(commit)?;
        let base = match base {
            Base::Commit(sha) => oid(sha),
            Base::Branch(name) => repo
                .refname_to_id(&format!("refs/heads/{name}"))
                .and_then(|tip| repo.merge_base(tip, commit)),
        };
        let Ok(base) = base.and_then(|base| repo.find_commit(base)) else { return Ok(None) };
        let diff = repo.diff_tree_to_tree(
            Some(&base.tree()?),
            Some(&repo.find_commit(commit)?.tree()?),
            None,
        )?;
        let path =
            |delta: git2::DiffDelta| Some(delta.new_file().path()?.to_string_lossy().into_owned());
        Ok(Some(diff.deltas().filter_map(path).collect()))
    }
}

/// The refspecs for all branches and tags, and for `git_ref` if it is another kind of ref, such as
/// a pull request's.
fn refspecs(git_ref: Option<&str>) -> Vec<String> {
    let mut refspecs =
        vec!["+refs/heads/*:refs/heads/*".to_owned(), "+refs/tags/*:refs/tags/*".to_owned()];
    if let Some(name) = git_ref
        && name.starts_with("refs/")
        && !name.starts_with("refs/heads/")
        && !name.starts_with("refs/tags/")
    {
        refspecs.push(format!("+{name}:{name}"));
    }
    refspecs
}

/// Finds `name` as a full ref, a branch or a tag, in that order of preference. Returns the ref's
/// full name and its commit.
fn find_tip(repo: &Repository, name: &str) -> Result<Option<(String, Commit)>> {
    let candidates = ["", "refs/heads/", "refs/tags/"].map(|prefix| format!("{prefix}{name}"));
    let mut tip = None;
    for full_name in candidates.into_iter().filter(|name| name.starts_with("refs/")) {
        match repo.find_reference(&full_name) {
            Ok(reference) => {
                let commit = describe(&reference.peel_to_commit()?)?;
                tip.get_or_insert((full_name, commit));
            }
            Err(error) if error.code() == git2::ErrorCode::NotFound => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(tip)
}

/// Converts a commit id to libgit2's type.
pub fn oid(sha: &CommitSha) -> Result<Oid, git2::Error> {
    Oid::from_str(sha.as_str())
}

/// Reads a commit's id, message and author.
pub fn describe(commit: &git2::Commit) -> Result<Commit> {
    let text = |bytes: &[u8]| Some(String::from_utf8_lossy(bytes).into_owned());
    let sha = commit.id().to_string().parse().map_err(|error: String| anyhow!(error))?;
    Ok(Commit {
        sha,
        message: text(commit.message_bytes()),
        author: text(commit.author().name_bytes()),
    })
}
