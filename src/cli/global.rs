//! The options that every command accepts.

use std::path::PathBuf;

use clap::Args;

use crate::host::{Host, Local};
use crate::install::Installation;

/// The address that `serve` listens on, and that commands connect to, if no other is given.
pub const DEFAULT_ADDRESS: &str = "127.0.0.1:8700";

#[derive(Args)]
pub struct GlobalOptions {
    /// The data folder [default: /var/lib/cutover for root, otherwise ~/.local/share/cutover]
    #[arg(long, global = true, env = "CUTOVER_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
    /// The database: sqlite:PATH, postgres://…, or memory, which saves nothing
    /// [default: SQLite in the data folder]
    #[arg(
        long,
        global = true,
        env = "CUTOVER_DATABASE_URL",
        hide_env_values = true,
        value_name = "URL"
    )]
    pub database_url: Option<String>,
    /// The URL of the running Cutover [default: the one that uses the data folder]
    #[arg(long, global = true, env = "CUTOVER_URL")]
    url: Option<String>,
    /// The API token to authenticate with [default: admin.token in the data folder]
    #[arg(long, global = true, env = "CUTOVER_TOKEN", hide_env_values = true)]
    pub token: Option<String>,
    /// Print the API's response as JSON
    #[arg(long, global = true)]
    pub json: bool,
}

impl GlobalOptions {
    pub fn data_dir(&self) -> PathBuf {
        self.data.clone().unwrap_or_else(default_data_dir)
    }

    /// Returns Cutover's base URL, with a scheme and with no trailing slash.
    pub fn url(&self) -> String {
        let saved = || std::fs::read_to_string(self.data_dir().join(Installation::URL_FILE)).ok();
        let url = self.url.clone().or_else(saved).unwrap_or(DEFAULT_ADDRESS.into());
        let url = url.trim().trim_end_matches('/');
        if url.contains("://") { url.into() } else { format!("http://{url}") }
    }
}

fn default_data_dir() -> PathBuf {
    let user_dir = std::env::var_os("XDG_DATA_HOME")
        .map(PathBuf::from)
        .or_else(|| Some(std::env::home_dir()?.join(".local/share")));
    match user_dir {
        Some(dir) if !Local.is_root() => dir.join("cutover"),
        _ => "/var/lib/cutover".into(),
    }
}
