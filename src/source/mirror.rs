//! A bare copy of a repository. It is only a cache, so the cure for any damage is to start over.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use git2::{AutotagOption, Direction, FetchOptions, FetchPrune, Oid, Repository};
use tokio_util::sync::CancellationToken;

use super::Base;
use super::remote::{Remote, proxy};
use crate::model::{Commit, CommitSha};

/// libgit2 adds a pack and its index with each fetch, and cannot repack.
const MOST_PACK_FILES: usize = 600;

pub struct Mirror {
    pub path: PathBuf,
    pub remote: Remote,
    pub stop: CancellationToken,
}

/// The commit if it is given, or else whatever `git_ref` leads to.
pub struct Wanted {
    /// A full ref, a branch, a tag, or a commit's first digits.
    pub git_ref: Option<String>,
    pub commit: Option<CommitSha>,
}

pub struct Fetched {
    pub commit: Commit,
    /// The full name of the wanted ref and the commit that it is at now, if there is such a ref.
    pub tip: Option<(String, Commit)>,
}

impl Mirror {
    /// Does `work`; and if git itself fails in a mirror that was already there, again in a new one.
    pub fn healing<T>(&self, work: impl Fn(&Repository) -> Result<T>) -> Result<T> {
        let packs = std::fs::read_dir(self.path.join("objects/pack")).map(Iterator::count);
        if packs.is_ok_and(|files| files < MOST_PACK_FILES) {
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

    pub fn fetch(&self, repo: &Repository, wanted: &Wanted) -> Result<Fetched> {
        let name = wanted.git_ref.as_deref();
        let exact = |sha: &CommitSha| repo.find_object(oid(sha).ok()?, None).ok();
        if name.is_some() || wanted.commit.as_ref().and_then(exact).is_none() {
            let mut refspecs = vec![
                "+refs/heads/*:refs/heads/*".to_owned(),
                "+refs/tags/*:refs/tags/*".to_owned(),
            ];
            let covered = |name: &&str| {
                ["refs/heads/", "refs/tags/"].iter().any(|kept| name.starts_with(kept))
            };
            let other = name.filter(|name| name.starts_with("refs/") && !covered(name));
            refspecs.extend(other.map(|name| format!("+{name}:{name}")));
            self.download(repo, &refspecs)?;
        }
        let full_names = name.into_iter().flat_map(|name| {
            ["", "refs/heads/", "refs/tags/"].map(|prefix| format!("{prefix}{name}"))
        });
        let mut tip = None;
        for full in full_names.filter(|full| full.starts_with("refs/")) {
            match repo.find_reference(&full) {
                Ok(reference) => {
                    tip = tip.or(Some((full, describe(&reference.peel_to_commit()?)?)))
                }
                Err(error) if error.code() == git2::ErrorCode::NotFound => {}
                Err(error) => return Err(error.into()),
            }
        }
        let missing = |what: &str| anyhow!("the repository {} has no {what}", self.remote.location);
        let object = match (wanted.commit.clone(), &tip, name) {
            (None, Some((_, commit)), _) => return Ok(Fetched { commit: commit.clone(), tip }),
            (Some(sha), ..) => {
                // A commit that was pushed over can still be had from servers that allow it.
                let by_name = || {
                    self.download(repo, &[format!("+{sha}:refs/cutover/wanted")])
                        .ok()
                        .and_then(|()| exact(&sha))
                };
                exact(&sha).or_else(by_name).ok_or_else(|| missing(&format!("commit {sha}")))?
            }
            (None, None, name) => {
                let name = name.unwrap_or("HEAD");
                let found = repo.find_object_by_prefix(name, None);
                found.map_err(|_| {
                    missing(&format!(
                        "branch, tag or commit `{}`",
                        name.trim_start_matches("refs/heads/")
                    ))
                })?
            }
        };
        let commit =
            object.peel_to_commit().map_err(|_| missing(&format!("commit {}", object.id())))?;
        Ok(Fetched { commit: describe(&commit)?, tip })
    }

    fn download(&self, repo: &Repository, refspecs: &[String]) -> Result<()> {
        let visit = self.remote.visit(self.stop.clone());
        let mut remote = self.remote.open_in(repo)?;
        // Connecting apart from fetching tells a remote that is away from a mirror that is damaged.
        let connection =
            remote.connect_auth(Direction::Fetch, Some(visit.callbacks()), Some(proxy()));
        let mut connection = connection.map_err(|error| visit.explain(&error))?;
        let mut options = FetchOptions::new();
        options.remote_callbacks(visit.callbacks()).proxy_options(proxy());
        options.download_tags(AutotagOption::None).prune(FetchPrune::On).update_fetchhead(false);
        connection.remote().fetch(refspecs, Some(&mut options), None).map_err(|error| {
            if visit.is_to_blame(&error) { visit.explain(&error) } else { error.into() }
        })
    }

    /// `tip` and up to `most` commits before it, by first parents.
    pub fn history(&self, tip: &CommitSha, most: usize) -> Result<Vec<Commit>> {
        let repo = self.open()?;
        let line = std::iter::successors(Some(repo.find_commit(oid(tip)?)?), |commit| {
            commit.parent(0).ok()
        });
        line.take(most + 1).map(|commit| describe(&commit)).collect()
    }

    pub fn precedes(&self, older: &CommitSha, newer: &CommitSha) -> Result<bool> {
        // A commit that the mirror lacks is in no branch's history.
        Ok(self.open()?.graph_descendant_of(oid(newer)?, oid(older)?).unwrap_or(false))
    }

    pub fn changed(&self, base: &Base, commit: &CommitSha) -> Result<Option<Vec<String>>> {
        let (repo, commit) = (self.open()?, oid(commit)?);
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

pub fn oid(sha: &CommitSha) -> Result<Oid, git2::Error> {
    Oid::from_str(sha.as_str())
}

pub fn describe(commit: &git2::Commit) -> Result<Commit> {
    let text = |bytes: &[u8]| Some(String::from_utf8_lossy(bytes).into_owned());
    let sha = commit.id().to_string().parse().map_err(|mistake: String| anyhow!(mistake))?;
    Ok(Commit {
        sha,
        message: text(commit.message_bytes()),
        author: text(commit.author().name_bytes()),
    })
}
