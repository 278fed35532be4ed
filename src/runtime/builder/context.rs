//! Lists the files of a build context.

use std::fs::Metadata;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::ignore::Ignore;

/// A file, folder or symlink in a build context.
#[derive(Clone)]
pub struct Entry {
    /// The path relative to the context's root.
    pub name: PathBuf,
    /// The path on Cutover's machine.
    pub source: PathBuf,
    /// For a symlink, this is the metadata of the link itself. Symlinks are never followed.
    pub metadata: Metadata,
}

/// Lists everything below `root` that is not ignored. The list is depth first and sorted by name,
/// which BuildKit requires.
pub fn list(root: &Path, ignore: &Ignore) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    walk(root, Path::new(""), ignore, &mut entries)?;
    Ok(entries)
}

fn walk(root: &Path, folder: &Path, ignore: &Ignore, entries: &mut Vec<Entry>) -> Result<()> {
    let mut children = root.join(folder).read_dir()?.collect::<Result<Vec<_>, _>>()?;
    children.sort_by_key(std::fs::DirEntry::file_name);
    for child in children {
        let name = folder.join(child.file_name());
        let metadata = child.metadata()?;
        let excluded = ignore.excludes(&name.to_string_lossy());
        let is_dir = metadata.is_dir();
        let before = entries.len();
        entries.push(Entry { name: name.clone(), source: child.path(), metadata });
        if is_dir && (!excluded || ignore.has_exceptions()) {
            walk(root, &name, ignore, entries)?;
        }
        // An excluded folder stays only if an exception has kept something inside it.
        if excluded && entries.len() == before + 1 {
            entries.pop();
        }
    }
    Ok(())
}
