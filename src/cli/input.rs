//! Reading what the user gives in files and on standard input.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

use crate::model::text;

const LARGEST: u64 = 2 << 20;

/// The file's bytes; `-` is standard input.
pub fn bytes(path: &Path) -> Result<Vec<u8>> {
    let mut content = Vec::new();
    let read = match path.to_str() {
        Some("-") => std::io::stdin().take(LARGEST + 1).read_to_end(&mut content),
        _ => std::fs::File::open(path)
            .and_then(|file| file.take(LARGEST + 1).read_to_end(&mut content)),
    };
    read.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        content.len() as u64 <= LARGEST,
        "{} is larger than {} MB",
        path.display(),
        LARGEST >> 20
    );
    Ok(content)
}

/// A token or key, without the space around it.
pub fn credential(path: Option<&Path>) -> Result<Option<String>> {
    let read = |path: &Path| {
        text::decode(&bytes(path)?).map_err(|mistake| anyhow!("{}: {mistake}", path.display()))
    };
    Ok(path.map(read).transpose()?.map(|text| text.trim().into()))
}

pub fn assignment(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("write it as NAME=VALUE")?;
    Ok((name.into(), value.into()))
}
