//! `cutover migrate`: applies, rolls back and lists the migrations of Cutover's own database.

use anyhow::{Result, bail};
use clap::Subcommand;

use crate::cli::confirm;
use crate::cli::output::{or_dash, print, table};
use crate::install::Home;
use crate::store::{MigrationState, Schema};

#[derive(Subcommand)]
pub enum MigrateCommand {
    /// Apply, roll back or list the migrations of Cutover's own database
    #[command(subcommand)]
    Migrate(Action),
}

#[derive(Subcommand)]
pub enum Action {
    /// Apply all pending migrations, as one batch
    Up,
    /// Roll back the last batch of migrations. This permanently deletes the data in the tables and
    /// columns that they created
    Down {
        /// Do not ask for confirmation
        #[arg(long)]
        force: bool,
    },
    /// List each extension's migrations, and whether they are applied
    Status,
}

impl MigrateCommand {
    pub async fn run(self, home: &Home, schema: &Schema) -> Result<()> {
        let Self::Migrate(action) = self;
        match action {
            Action::Up => up(home, schema).await,
            Action::Down { force } => down(home, schema, force).await,
            Action::Status => status(home, schema).await,
        }
    }
}

async fn up(home: &Home, schema: &Schema) -> Result<()> {
    let applied = home.open().await?.store.migrate_up(schema).await?;
    print(&format!("Applied {} migration(s).\n{}", applied.len(), name_list(&applied)));
    Ok(())
}

async fn down(home: &Home, schema: &Schema, force: bool) -> Result<()> {
    let installation = home.open().await?;
    installation.require_no_live_nodes().await?;
    let batch = installation.store.last_batch(schema).await?;
    let names = name_list(&batch);
    let question = format!(
        "{names}Roll back these migrations, \
         and permanently delete the data in the tables and columns that they created?"
    );
    if !force && !batch.is_empty() && confirm::ask(&question)? != Some(true) {
        bail!("nothing was rolled back: confirm in a terminal, or give --force");
    }
    installation.store.migrate_down(schema).await?;
    print(&format!("Rolled back {} migration(s).\n{names}", batch.len()));
    Ok(())
}

async fn status(home: &Home, schema: &Schema) -> Result<()> {
    // Opening without the lock works while `serve` is running, but does not set up a data folder.
    let store = match home.open_store_unlocked().await {
        Ok(store) => store,
        Err(_) => home.open().await?.store,
    };
    let states = store.migration_states(schema).await?;
    let sections: Vec<_> = states
        .chunk_by(|a, b| a.extension == b.extension)
        .map(|states| format!("{}\n{}\n", states[0].extension, status_table(states)))
        .collect();
    print(&sections.join("\n"));
    Ok(())
}

fn status_table(states: &[MigrationState]) -> String {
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
    table(["VERSION", "NAME", "STATUS", "BATCH", "APPLIED"], states.iter().map(row))
}

/// Lists the migrations as `EXTENSION/NAME`, one on each indented line.
fn name_list(states: &[MigrationState]) -> String {
    states.iter().map(|state| format!("  {}/{}\n", state.extension, state.name)).collect()
}
