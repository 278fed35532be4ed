//! The commands that work on the installation itself, and need no running server.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Subcommand;
use serde_json::{Value, json};

use super::Cutover;
use super::extension::Loaded;
use crate::cli::output::{or_dash, print, table};
use crate::cli::{Global, input};
use crate::install::{BackupOptions, Home};
use crate::store::{MigrationState, Schema};

#[derive(Subcommand)]
pub enum Maintenance {
    /// Show the program's name and version, and where its data is
    Info,
    /// List the extensions, and what each adds
    Extensions,
    /// Write the database and the secret key to one file. It works while Cutover serves
    Backup {
        file: PathBuf,
        /// Leave the secret key out. The backup is of no use until it is put back
        #[arg(long)]
        without_key: bool,
    },
    /// Fill a new data folder or database from a backup
    Restore { file: PathBuf },
    /// Move the installation to another database
    #[command(subcommand)]
    Db(DbCommand),
    /// Work on the key that secrets are encrypted with
    #[command(subcommand)]
    Key(KeyCommand),
    /// Print a script that completes commands in a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
pub enum DbCommand {
    /// Copy all of the database into an empty one, while Cutover is stopped
    Copy {
        /// postgres://… or sqlite:PATH
        #[arg(env = "CUTOVER_NEW_DATABASE_URL", hide_env_values = true, value_name = "URL")]
        to: String,
    },
}

#[derive(Subcommand)]
pub enum KeyCommand {
    /// Encrypt every secret with a new key, while Cutover is stopped
    Rotate,
}

#[derive(Subcommand)]
pub enum MigrateCommand {
    /// Apply, take back or list the database's migrations
    #[command(subcommand)]
    Migrate(Migrate),
}

#[derive(Subcommand)]
pub enum Migrate {
    /// Apply all that are pending, as one batch
    Up,
    /// Take the last batch back, with the data in what it made
    Down {
        /// Do not ask
        #[arg(long)]
        force: bool,
    },
    /// List each extension's migrations
    Status,
}

impl Maintenance {
    pub async fn run(
        self,
        program: &Cutover,
        global: &Global,
        home: &Home,
        loaded: &Loaded,
    ) -> Result<()> {
        print(&match self {
            Self::Info => info(program, global, home, loaded),
            Self::Extensions => extensions(loaded, global.json),
            Self::Backup { file, without_key } => {
                let options = BackupOptions { include_key: !without_key };
                let (rows, has_key) = home.back_up(&loaded.schema, &file, options).await?;
                let key = if has_key {
                    "It holds the secret key, so keep it as safe as that."
                } else {
                    "Keep the secret key too."
                };
                format!("Wrote {rows} rows to {}. {key}", file.display())
            }
            Self::Restore { file } => {
                format!("Restored {} rows.", home.restore(&loaded.schema, &file).await?)
            }
            Self::Db(DbCommand::Copy { to }) => {
                let rows = home.copy_database(&loaded.schema, &to).await?;
                format!(
                    "Copied {rows} rows. From now on, start Cutover with this data folder and the new --database-url."
                )
            }
            Self::Key(KeyCommand::Rotate) => {
                home.require_own_database().await?;
                let count = home
                    .rotate_key(&loaded.schema, std::env::var("CUTOVER_NEW_SECRET_KEY").ok())
                    .await?;
                format!(
                    "Encrypted {count} secret(s) with the new key. Backups made until now need the old one."
                )
            }
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(
                    shell,
                    &mut program.command_line(loaded)?,
                    &program.name,
                    &mut script,
                );
                String::from_utf8(script)?
            }
        });
        Ok(())
    }
}

fn info(program: &Cutover, global: &Global, home: &Home, loaded: &Loaded) -> String {
    // The rest of a PostgreSQL URL can hold a password.
    let database =
        home.database_url.as_ref().map_or("sqlite", |url| url.split(':').next().unwrap_or(url));
    let extensions: Vec<_> = loaded.contents.iter().map(|(name, _)| *name).collect();
    let facts = [
        ("version", program.version.clone()),
        ("description", program.description.clone()),
        ("cutover", env!("CARGO_PKG_VERSION").into()),
        ("data", home.data.display().to_string()),
        ("database", database.into()),
        ("url", global.url()),
        ("extensions", extensions.join(", ")),
    ];
    if global.json {
        return format!(
            "{:#}",
            [("name", program.name.clone())].into_iter().chain(facts).collect::<Value>()
        );
    }
    table(["name", &program.name], facts.map(|(label, value)| [label.into(), value]))
}

fn extensions(loaded: &Loaded, as_json: bool) -> String {
    if as_json {
        let item = |(name, contents): &(&str, super::extension::Contents)| {
            [("name", json!(name))]
                .into_iter()
                .chain(contents.iter().map(|(kind, parts)| (*kind, json!(parts))))
                .collect::<Value>()
        };
        let items: Vec<_> = loaded.contents.iter().map(item).collect();
        return format!("{:#}", json!({"items": items, "next_cursor": null, "total": items.len()}));
    }
    let rows = loaded.contents.iter().flat_map(|(name, contents)| {
        contents
            .iter()
            .filter(|(_, parts)| !parts.is_empty())
            .map(|(kind, parts)| [(*name).into(), kind.replace('_', " "), parts.join(", ")])
    });
    table(["EXTENSION", "ADDS", "NAMED"], rows)
}

impl MigrateCommand {
    pub async fn run(self, home: &Home, schema: &Schema) -> Result<()> {
        let listed = |states: &[MigrationState]| {
            states
                .iter()
                .map(|state| format!("  {}/{}\n", state.extension, state.name))
                .collect::<String>()
        };
        match self {
            Self::Migrate(Migrate::Up) => {
                let applied = home.open().await?.store.migrate_up(schema).await?;
                print(&format!("Applied {} migration(s).\n{}", applied.len(), listed(&applied)));
            }
            Self::Migrate(Migrate::Down { force }) => {
                let installation = home.open().await?;
                installation.require_no_live_nodes().await?;
                let batch = installation.store.last_batch(schema).await?;
                let question = format!(
                    "{}Take these back, and delete the data in what they made?",
                    listed(&batch)
                );
                if !force && !batch.is_empty() && input::agrees(&question)? != Some(true) {
                    bail!("nothing was taken back: say yes, or give --force");
                }
                installation.store.migrate_down(schema).await?;
                print(&format!("Took back {} migration(s).\n{}", batch.len(), listed(&batch)));
            }
            Self::Migrate(Migrate::Status) => {
                let store = match home.open_store_unlocked().await {
                    Ok(store) => store,
                    Err(_) => home.open().await?.store,
                };
                let row = |MigrationState { version, name, applied, .. }: &MigrationState| {
                    let status = if applied.is_some() { "applied" } else { "pending" };
                    [
                        version.to_string(),
                        name.clone(),
                        status.into(),
                        or_dash(applied.map(|(batch, _)| batch)),
                        or_dash(applied.map(|(_, at)| String::from(at))),
                    ]
                };
                let states = store.migration_states(schema).await?;
                let one = |own: &[MigrationState]| {
                    format!(
                        "{}\n{}\n",
                        own[0].extension,
                        table(
                            ["VERSION", "NAME", "STATUS", "BATCH", "APPLIED"],
                            own.iter().map(row)
                        )
                    )
                };
                print(
                    &states
                        .chunk_by(|a, b| a.extension == b.extension)
                        .map(one)
                        .collect::<Vec<_>>()
                        .join("\n"),
                );
            }
        }
        Ok(())
    }
}
