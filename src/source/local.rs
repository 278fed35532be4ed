//! Repositories on this machine that are not mirrors: a working copy, or a bare one with a hook.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use git2::Repository;

use super::diagnosis;
use super::mirror::describe;
use crate::model::Commit;

/// A local repository that has, or is about to get, Cutover's post-receive hook.
pub struct HookedRepository(Repository);

impl HookedRepository {
    /// Opens the repository at `path`, or else the one that git names in the environment.
    pub fn open(path: Option<&Path>) -> Result<Self> {
        let opened = path.map_or_else(Repository::open_from_env, Repository::open);
        opened.map(Self).map_err(|error| match diagnosis::unsupported_format(&error) {
            Some(cause) => anyhow!("cannot read this repository: {cause}"),
            None => anyhow!("this is not a git repository"),
        })
    }

    pub fn git_dir(&self) -> &Path {
        self.0.path()
    }

    /// Looks up an object by its id, and returns the commit that it is or that it tags.
    pub fn commit(&self, object: &str) -> Option<Commit> {
        describe(&self.0.find_object_by_prefix(object, None).ok()?.peel_to_commit().ok()?).ok()
    }
}

/// The files that a developer is working on, including changes that are not committed.
pub struct WorkingCopy {
    pub root: PathBuf,
    pub branch: Option<String>,
}

impl WorkingCopy {
    /// Finds the working copy that contains `dir`. Outside a repository, `dir` itself is used.
    pub fn around(dir: &Path) -> Result<Self> {
        let repo = Repository::discover(dir).ok();
        let root = repo.as_ref().and_then(Repository::workdir).unwrap_or(dir).canonicalize()?;
        let head =
            repo.as_ref().and_then(|repo| repo.head().ok()).filter(git2::Reference::is_branch);
        Ok(Self { root, branch: head.and_then(|head| head.shorthand().ok().map(String::from)) })
    }

    /// A warning for the user, if `dir` is in a repository whose format Cutover cannot read.
    pub fn warning(dir: &Path) -> Option<String> {
        let cause = diagnosis::unsupported_format(&Repository::discover(dir).err()?)?;
        Some(format!(
            "the folder is taken as it is, with no branch and with the files that git ignores, as \
             its repository cannot be read: {cause}"
        ))
    }

    /// Copies what a commit of everything would hold: no `.git`, and nothing that git ignores.
    pub fn copy_to(&self, into: &Path) -> Result<()> {
        let repo = Repository::open(&self.root).ok();
        let index = repo.as_ref().map(Repository::index).transpose()?;
        let is_tracked = |path: &Path| {
            let tracked = |entry: git2::IndexEntry| {
                Path::new(OsStr::from_bytes(&entry.path)).starts_with(path)
            };
            index.iter().flat_map(git2::Index::iter).any(tracked)
        };
        let is_ignored =
            |path: &Path| repo.as_ref().is_some_and(|repo| repo.is_path_ignored(path) == Ok(true));
        let mut pending = vec![PathBuf::new()];
        while let Some(folder) = pending.pop() {
            fs::create_dir_all(into.join(&folder))?;
            for entry in fs::read_dir(self.root.join(&folder))? {
                let entry = entry?;
                let path = folder.join(entry.file_name());
                let kind = entry.file_type()?;
                if entry.file_name() == ".git"
                    || into.starts_with(entry.path())
                    || (is_ignored(&path) && !is_tracked(&path))
                {
                    continue;
                } else if kind.is_dir() {
                    pending.push(path);
                } else if kind.is_symlink() {
                    symlink(fs::read_link(entry.path())?, into.join(path))?;
                } else if kind.is_file() {
                    fs::copy(entry.path(), into.join(&path))
                        .with_context(|| format!("cannot copy {}", path.display()))?;
                }
            }
        }
        Ok(())
    }
}
