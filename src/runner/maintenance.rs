//! The commands that work directly on the data folder and the database, without a running Cutover.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Subcommand;
use serde_json::{Value, json};

use super::loaded::{ExtensionSummary, LoadedExtensions};
use crate::cli::GlobalOptions;
use crate::cli::output::{print, table};
use crate::install::{BackupOptions, Home};
use crate::store::Schema;

/// How the program describes itself in `--help`, `--version` and `info`.
pub struct ProgramInfo {
    pub name: String,
    pub version: String,
    pub description: String,
}

#[derive(Subcommand)]
pub enum MaintenanceCommand {
    /// Show the program's name and version, and where it keeps its data
    Info,
    /// List the extensions and their plugins
    Extensions,
    /// Back up the database and the secret key to one file. This works while Cutover is running
    Backup {
        /// The file to write. An existing file at this path is overwritten
        file: PathBuf,
        /// Leave out the secret key. Cutover cannot open the restored database without that key
        #[arg(long)]
        without_key: bool,
    },
    /// Restore a backup into a new data folder or an empty database
    Restore {
        /// A file that `backup` wrote
        file: PathBuf,
    },
    /// Move Cutover's data to another database
    #[command(subcommand)]
    Db(DbCommand),
    /// Manage the key that encrypts secrets
    #[command(subcommand)]
    Key(KeyCommand),
    /// Print a shell completion script
    Completions {
        /// The shell to print the script for
        shell: clap_complete::Shell,
    },
}

#[derive(Subcommand)]
pub enum DbCommand {
    /// Copy all data except dashboard sessions into an empty database. Stop Cutover first
    Copy {
        /// The database to copy to: postgres://… or sqlite:PATH
        #[arg(env = "CUTOVER_NEW_DATABASE_URL", hide_env_values = true, value_name = "URL")]
        to: String,
    },
}

#[derive(Subcommand)]
pub enum KeyCommand {
    /// Encrypt every secret with a new key. Stop Cutover first. Earlier backups still need the old
    /// key
    Rotate,
}

impl MaintenanceCommand {
    /// Runs the command. `command_line` builds the program's commands, for the shell completions.
    pub async fn run(
        self,
        program: &ProgramInfo,
        command_line: impl FnOnce() -> Result<clap::Command>,
        global: &GlobalOptions,
        home: &Home,
        loaded: &LoadedExtensions,
    ) -> Result<()> {
        let schema = &loaded.schema;
        let output = match self {
            Self::Info => info(program, global, home, &loaded.summaries),
            Self::Extensions if global.json => extensions_json(&loaded.summaries),
            Self::Extensions => extension_table(&loaded.summaries),
            Self::Backup { file, without_key } => {
                back_up(home, schema, &file, BackupOptions { include_key: !without_key }).await?
            }
            Self::Restore { file } => {
                format!("Restored {} rows.", home.restore(schema, &file).await?)
            }
            Self::Db(DbCommand::Copy { to }) => {
                let rows = home.copy_database(schema, &to).await?;
                format!(
                    "Copied {rows} rows. \
                     From now on, start Cutover with this data folder and the new --database-url."
                )
            }
            Self::Key(KeyCommand::Rotate) => rotate_key(home, schema).await?,
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut command_line()?, &program.name, &mut script);
                String::from_utf8(script)?
            }
        };
        print(&output);
        Ok(())
    }
}

async fn back_up(
    home: &Home,
    schema: &Schema,
    file: &Path,
    options: BackupOptions,
) -> Result<String> {
    let (rows, has_key) = home.back_up(schema, file, options).await?;
    let advice = if has_key {
        "It holds the secret key, so anyone who can read it can decrypt every secret."
    } else {
        "Keep the secret key too: Cutover cannot open the restored database without it."
    };
    Ok(format!("Wrote {rows} rows to {}. {advice}", file.display()))
}

async fn rotate_key(home: &Home, schema: &Schema) -> Result<String> {
    home.require_own_database().await?;
    let new_key = std::env::var("CUTOVER_NEW_SECRET_KEY").ok();
    let count = home.rotate_key(schema, new_key).await?;
    Ok(format!("Encrypted {count} secret(s) with the new key. Earlier backups need the old key."))
}

fn info(
    program: &ProgramInfo,
    global: &GlobalOptions,
    home: &Home,
    extensions: &[ExtensionSummary],
) -> String {
    // Only the scheme is shown, because the rest of a PostgreSQL URL can contain a password.
    let database =
        home.database_url.as_ref().map_or("sqlite", |url| url.split(':').next().unwrap_or(url));
    let extensions: Vec<_> = extensions.iter().map(|extension| extension.name).collect();
    let fields = [
        ("version", program.version.clone()),
        ("description", program.description.clone()),
        ("cutover", env!("CARGO_PKG_VERSION").into()),
        ("data", home.data.display().to_string()),
        ("database", database.into()),
        ("url", global.url()),
        ("extensions", extensions.join(", ")),
    ];
    if global.json {
        let object: Value = [("name", program.name.clone())].into_iter().chain(fields).collect();
        return format!("{object:#}");
    }
    table(["name", &program.name], fields.map(|(label, value)| [label.into(), value]))
}

/// Lists the extensions in the same shape as a page from the API.
fn extensions_json(extensions: &[ExtensionSummary]) -> String {
    let item = |extension: &ExtensionSummary| {
        let plugins = extension.plugins.iter().map(|(kind, names)| (*kind, json!(names)));
        [("name", json!(extension.name))].into_iter().chain(plugins).collect::<Value>()
    };
    let items: Vec<_> = extensions.iter().map(item).collect();
    format!("{:#}", json!({"items": items, "next_cursor": null, "total": items.len()}))
}

fn extension_table(extensions: &[ExtensionSummary]) -> String {
    let mut rows = Vec::new();
    for extension in extensions {
        for (kind, names) in &extension.plugins {
            if !names.is_empty() {
                rows.push([extension.name.into(), kind.replace('_', " "), names.join(", ")]);
            }
        }
    }
    table(["EXTENSION", "ADDS", "NAMED"], rows)
}
