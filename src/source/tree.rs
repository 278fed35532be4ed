//! Writes a commit's files into a folder. No `.git` is made, so no credentials can be left in one.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use git2::Repository;
use tokio_util::sync::CancellationToken;

use super::lfs::Pointer;
use super::mirror::oid;
use crate::model::CommitSha;

// These are the file modes of a git tree's entries.
const FOLDER: i32 = 0o040_000;
const SYMLINK: i32 = 0o120_000;
const SUBMODULE: i32 = 0o160_000;
const OWNER_EXECUTE: i32 = 0o100;

/// The parts of a checkout that are still to be fetched after its tree is written.
#[derive(Default)]
pub struct Written {
    /// The files that hold Git LFS pointers, by their full paths.
    pub pointers: Vec<(PathBuf, Pointer)>,
    pub submodules: Vec<Submodule>,
}

/// A submodule of a checkout. Its `path` is relative to the checkout.
pub struct Submodule {
    pub path: PathBuf,
    pub url: String,
    pub commit: CommitSha,
}

/// Replaces the contents of `into` with the commit's files. Every file and folder is newly created,
/// and no existing one is opened, so no write can go through a symlink.
pub fn write(
    repo: &Repository,
    commit: &CommitSha,
    into: &Path,
    stop: &CancellationToken,
) -> Result<Written> {
    if into.exists() {
        fs::remove_dir_all(into)?;
    }
    fs::create_dir_all(into)?;
    let mut written = Written::default();
    let mut gitlinks = Vec::new();
    let mut pending = vec![(PathBuf::new(), repo.find_commit(oid(commit)?)?.tree()?)];
    while let Some((folder, tree)) = pending.pop() {
        ensure!(!stop.is_cancelled(), "the checkout was stopped");
        for entry in &tree {
            let name = entry.name_bytes();
            let path = folder.join(OsStr::from_bytes(name));
            if matches!(name, b"" | b"." | b"..")
                || name.contains(&b'/')
                || name.eq_ignore_ascii_case(b".git")
            {
                bail!("the commit contains the path {}, which git forbids", path.display());
            }
            let target = into.join(&path);
            let made = match entry.filemode() {
                FOLDER => {
                    pending.push((path.clone(), repo.find_tree(entry.id())?));
                    make_folder(&target)
                }
                SUBMODULE => {
                    gitlinks.push((path.clone(), entry.id()));
                    make_folder(&target)
                }
                SYMLINK => {
                    symlink(OsStr::from_bytes(repo.find_blob(entry.id())?.content()), &target)
                }
                mode => {
                    let blob = repo.find_blob(entry.id())?;
                    written.pointers.extend(
                        Pointer::parse(blob.content()).map(|pointer| (target.clone(), pointer)),
                    );
                    let permissions = if mode & OWNER_EXECUTE == 0 { 0o644 } else { 0o755 };
                    make_file(&target, blob.content(), permissions)
                }
            };
            made.with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    if !gitlinks.is_empty() {
        let mut urls = submodule_urls(into)?;
        // As in git, a link that `.gitmodules` does not name stays an empty folder.
        for (path, commit) in gitlinks {
            let commit = commit.to_string().parse().map_err(|error: String| anyhow!(error))?;
            written.submodules.extend(urls.remove(&path).map(|url| Submodule {
                path,
                url,
                commit,
            }));
        }
    }
    Ok(written)
}

fn make_folder(path: &Path) -> std::io::Result<()> {
    fs::create_dir(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o755))
}

fn make_file(path: &Path, content: &[u8], mode: u32) -> std::io::Result<()> {
    let mut file = File::create_new(path)?;
    file.write_all(content)?;
    file.set_permissions(Permissions::from_mode(mode))
}

/// Reads the URL of each submodule from `.gitmodules`, by the submodule's path.
fn submodule_urls(checkout: &Path) -> Result<HashMap<PathBuf, String>> {
    let mut urls = HashMap::new();
    let Some(file) = inside(checkout, Path::new(".gitmodules"))? else { return Ok(urls) };
    // A `git2::Error` would be taken for damage to the mirror, so only its message is passed on.
    let unreadable = |error: git2::Error| anyhow!("cannot read .gitmodules: {}", error.message());
    let config = git2::Config::open(&file).map_err(unreadable)?;
    let mut entries = config.entries(Some(r"^submodule\..*\.path$")).map_err(unreadable)?;
    while let Some(entry) = entries.next() {
        let entry = entry.map_err(unreadable)?;
        let section = match entry.name().ok().and_then(|key| key.strip_suffix("path")) {
            Some(section) if entry.has_value() => section,
            _ => continue,
        };
        let url = config.get_string(&format!("{section}url")).map_err(unreadable)?;
        urls.insert(OsStr::from_bytes(entry.value_bytes()).into(), url);
    }
    Ok(urls)
}

/// Canonicalises `path` in a checkout. Returns `None` if nothing is there. A path that leaves the
/// checkout, by `..` or by a symlink, is an error.
pub fn inside(checkout: &Path, path: &Path) -> Result<Option<PathBuf>> {
    let Ok(real) = checkout.join(path).canonicalize() else { return Ok(None) };
    ensure!(
        real.starts_with(checkout.canonicalize()?),
        "{} leads out of the repository",
        path.display()
    );
    Ok(Some(real))
}
