//! Reads the user's input from files, standard input and arguments.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};

use crate::model::text;

const MAX_INPUT_BYTES: u64 = 2 << 20;

/// Reads a whole file. The path `-` means standard input.
pub fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let mut content = Vec::new();
    let limit = MAX_INPUT_BYTES + 1;
    let result = match path.to_str() {
        Some("-") => std::io::stdin().take(limit).read_to_end(&mut content),
        _ => File::open(path).and_then(|file| file.take(limit).read_to_end(&mut content)),
    };
    result.with_context(|| format!("cannot read {}", path.display()))?;
    ensure!(
        content.len() as u64 <= MAX_INPUT_BYTES,
        "{} is larger than {} MB",
        path.display(),
        MAX_INPUT_BYTES >> 20
    );
    Ok(content)
}

/// Reads a token or a key from a file, if one is given, and trims the whitespace around it.
pub fn read_credential(path: Option<&Path>) -> Result<Option<String>> {
    let Some(path) = path else { return Ok(None) };
    let content =
        text::decode(&read_bytes(path)?).map_err(|error| anyhow!("{}: {error}", path.display()))?;
    Ok(Some(content.trim().into()))
}

/// Parses a `NAME=VALUE` argument.
pub fn parse_assignment(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').ok_or("write it as NAME=VALUE")?;
    Ok((name.into(), value.into()))
}
