//! Writes a commit's files into a folder. No `.git` is made, so no login can be left in one.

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

const FOLDER: i32 = 0o040_000;
const SYMLINK: i32 = 0o120_000;
const SUBMODULE: i32 = 0o160_000;

/// What is still to be filled in.
#[derive(Default)]
pub struct Written {
    pub pointers: Vec<(PathBuf, Pointer)>,
    pub submodules: Vec<Submodule>,
}

pub struct Submodule {
    pub path: PathBuf,
    pub url: String,
    pub commit: CommitSha,
}

/// Everything is made anew and never opened, so no write can go through a symlink.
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
    let mut links = Vec::new();
    let mut open = vec![(PathBuf::new(), repo.find_commit(oid(commit)?)?.tree()?)];
    while let Some((folder, tree)) = open.pop() {
        ensure!(!stop.is_cancelled(), "the checkout was stopped");
        for entry in &tree {
            let name = entry.name_bytes();
            let path = folder.join(OsStr::from_bytes(name));
            if matches!(name, b"" | b"." | b"..")
                || name.contains(&b'/')
                || name.eq_ignore_ascii_case(b".git")
            {
                bail!("the commit holds the path {}, which git forbids", path.display());
            }
            let target = into.join(&path);
            let made = match entry.filemode() {
                FOLDER => {
                    open.push((path.clone(), repo.find_tree(entry.id())?));
                    make_folder(&target)
                }
                SUBMODULE => {
                    links.push((path.clone(), entry.id()));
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
                    make_file(&target, blob.content(), mode & 0o100 != 0)
                }
            };
            made.with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    if !links.is_empty() {
        let mut urls = submodule_urls(into)?;
        // As in git, a link that `.gitmodules` does not name stays an empty folder.
        for (path, commit) in links {
            let commit = commit.to_string().parse().map_err(|mistake: String| anyhow!(mistake))?;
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

fn make_file(path: &Path, content: &[u8], executable: bool) -> std::io::Result<()> {
    let mut file = File::create_new(path)?;
    file.write_all(content)?;
    file.set_permissions(Permissions::from_mode(if executable { 0o755 } else { 0o644 }))
}

fn submodule_urls(checkout: &Path) -> Result<HashMap<PathBuf, String>> {
    let mut urls = HashMap::new();
    let Some(file) = inside(checkout, Path::new(".gitmodules"))? else { return Ok(urls) };
    // Not passed on as a git error, which would be taken for damage to the mirror.
    let unreadable = |error: git2::Error| anyhow!("cannot read .gitmodules: {}", error.message());
    let config = git2::Config::open(&file).map_err(unreadable)?;
    let mut entries = config.entries(Some(r"^submodule\..*\.path$")).map_err(unreadable)?;
    while let Some(entry) = entries.next() {
        let entry = entry.map_err(unreadable)?;
        let Some(section) = entry
            .name()
            .ok()
            .and_then(|key| key.strip_suffix("path"))
            .filter(|_| entry.has_value())
        else {
            continue;
        };
        let url = config.get_string(&format!("{section}url")).map_err(unreadable)?;
        urls.insert(OsStr::from_bytes(entry.value_bytes()).into(), url);
    }
    Ok(urls)
}

/// The real place of `path` in a checkout, or `None` if nothing is there. A path that leaves the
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
