//! The files of a build context.

use std::fs::Metadata;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::ignore::Ignore;

#[derive(Clone)]
pub struct Entry {
    /// From the context's root.
    pub name: PathBuf,
    pub source: PathBuf,
    /// Of a symlink itself: none is ever followed.
    pub metadata: Metadata,
}

/// Everything below `root` that is not ignored: depth first, and sorted by name, as BuildKit insists.
pub fn list(root: &Path, ignore: &Ignore) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    descend(root, Path::new(""), ignore, &mut entries)?;
    Ok(entries)
}

fn descend(root: &Path, folder: &Path, ignore: &Ignore, entries: &mut Vec<Entry>) -> Result<()> {
    let mut children = root.join(folder).read_dir()?.collect::<Result<Vec<_>, _>>()?;
    children.sort_by_key(std::fs::DirEntry::file_name);
    for child in children {
        let (name, metadata) = (folder.join(child.file_name()), child.metadata()?);
        let (excluded, is_dir) = (ignore.excludes(&name.to_string_lossy()), metadata.is_dir());
        let before = entries.len();
        entries.push(Entry { name: name.clone(), source: child.path(), metadata });
        if is_dir && (!excluded || ignore.has_exceptions()) {
            descend(root, &name, ignore, entries)?;
        }
        // An excluded folder stays only to hold something that an exception has kept.
        if excluded && entries.len() == before + 1 {
            entries.pop();
        }
    }
    Ok(())
}
