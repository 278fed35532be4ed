//! Reading what the user gives in files and on standard input.

use std::io::{IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use serde::Serialize;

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

/// Asks a question of yes or no. `None` if there is no terminal to ask in.
pub fn agrees(question: &str) -> Result<Option<bool>> {
    if !std::io::stdin().is_terminal() {
        return Ok(None);
    }
    eprint!("{question} [y/N] ");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    Ok(Some(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")))
}

#[derive(Args, Serialize)]
pub struct RemoveOptions {
    #[serde(skip)]
    pub name: String,
    /// Delete stored data too: an app's volumes and storage folder, or Caddy's certificates
    #[arg(long)]
    purge: bool,
    /// Do not ask
    #[arg(short, long)]
    #[serde(skip)]
    yes: bool,
    /// Go on even if a server cannot be reached, and leave what is on it
    #[arg(long)]
    force: bool,
}

impl RemoveOptions {
    pub fn confirm(&self, what: &str, data: &str) -> Result<()> {
        let fate = format!("{} {data}", if self.purge { "and delete" } else { "but keep" });
        confirm_removal(&format!("the {what} {}", self.name), &fate, self.yes)
    }
}

/// `fate` says what becomes of the thing's data.
pub fn confirm_removal(thing: &str, fate: &str, yes: bool) -> Result<()> {
    match if yes { Some(true) } else { agrees(&format!("Remove {thing}, {fate}?"))? } {
        Some(true) => Ok(()),
        Some(false) => bail!("nothing was removed"),
        None => bail!("there is no terminal to ask in: give --yes to remove {thing}"),
    }
}
