//! Asks the user for confirmation, and defines the options of the commands that remove things.

use std::io::IsTerminal;

use anyhow::{Result, bail};
use clap::Args;
use serde::Serialize;

/// Asks a yes-or-no question. Returns `None` if standard input is not a terminal.
pub fn ask(question: &str) -> Result<Option<bool>> {
    if !std::io::stdin().is_terminal() {
        return Ok(None);
    }
    eprint!("{question} [y/N] ");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    Ok(Some(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes")))
}

/// Fails unless the user agrees to remove `subject`. `effect` says what happens to its data.
pub fn removal(subject: &str, effect: &str) -> Result<()> {
    match ask(&format!("Remove {subject}, {effect}?"))? {
        Some(true) => Ok(()),
        Some(false) => bail!("nothing was removed"),
        None => {
            bail!("cannot ask for confirmation without a terminal: give --yes to remove {subject}")
        }
    }
}

/// The options of `app remove` and `server remove`. They serialize as the request's query.
#[derive(Args, Serialize)]
pub struct RemoveOptions {
    /// The name of the app or server to remove
    #[serde(skip)]
    pub name: String,
    /// Also delete the stored data: an app's volumes and storage folder, or a server's
    /// certificates. This cannot be undone
    #[arg(long)]
    purge: bool,
    /// Do not ask for confirmation
    #[arg(short, long)]
    #[serde(skip)]
    yes: bool,
    /// Continue even if a server is unreachable. Whatever is on that server stays there
    #[arg(long)]
    force: bool,
}

impl RemoveOptions {
    /// Fails unless the user agrees or gave `--yes`. `data` names what `--purge` deletes.
    pub fn confirm(&self, subject: &str, data: &str) -> Result<()> {
        if self.yes {
            return Ok(());
        }
        let verb = if self.purge { "and permanently delete" } else { "but keep" };
        removal(subject, &format!("{verb} {data}"))
    }
}
