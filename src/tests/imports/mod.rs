//! Checks the rules on imports that `docs/architecture.md` gives, by reading the source.

mod cycles;
mod rows;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

/// The code of each Rust file in a folder of `src`, by its path below `src`. Tests are left out.
fn sources() -> BTreeMap<String, String> {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut sources = BTreeMap::new();
    for file in files(&src) {
        let name = file.strip_prefix(&src).unwrap().to_str().unwrap();
        if name.contains('/') && name.ends_with(".rs") && !name.contains("test") {
            let text = std::fs::read_to_string(&file).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            sources.insert(name.into(), code.into());
        }
    }
    assert!(sources.len() > 100);
    sources
}

fn files(dir: &Path) -> Vec<PathBuf> {
    let paths = dir.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}
