//! The commands that call Cutover's API, and `pipeline` and `notify`, which need no API token.
//!
//! `command.rs` lists the commands. Each command's options and code are in the file for its
//! subject, and this file dispatches to them.

mod access;
mod apps;
pub mod client;
mod command;
pub mod confirm;
mod diagnosis;
mod domains;
mod events;
mod follow;
mod git_hook;
mod global;
mod history;
mod input;
mod instances;
mod notify;
pub mod output;
mod paging;
mod pipeline;
pub mod runs;
mod secrets;
mod servers;
mod status;
mod system;
mod variables;

use std::process::ExitCode;

use anyhow::Result;
use client::Client;
pub use command::Command;
pub use global::{DEFAULT_ADDRESS, GlobalOptions};

use crate::deploy::Plugins;
use crate::stages::Stages;

/// Runs a command, and returns the exit code for the process.
pub async fn dispatch(
    global: &GlobalOptions,
    command: Command,
    stages: Stages,
    plugins: Plugins,
) -> Result<ExitCode> {
    let client = || Client::from_options(global);
    match command {
        Command::Pipeline(command) => {
            return pipeline::run(command, global.json, stages, plugins).await;
        }
        Command::Notify(options) => return notify::run(global, options).await,
        Command::Server(command) => return servers::run(&client()?, command).await,
        Command::App(command) => return apps::run(&client()?, command).await,
        Command::Domain(command) => domains::run(&client()?, command).await?,
        Command::Env(command) => variables::run(&client()?, command).await?,
        Command::Secret(command) => secrets::run(&client()?, command).await?,
        Command::Deploy(options) => return runs::deploy(&client()?, options).await,
        Command::Rollback(options) => return runs::roll_back(&client()?, options).await,
        Command::Approve(run) => runs::approve(&client()?, &run).await?,
        Command::Promote(run) => runs::promote(&client()?, &run).await?,
        Command::Cancel(run) => runs::cancel(&client()?, &run).await?,
        Command::Logs(options) => runs::logs(&client()?, options).await?,
        Command::Runs(options) => history::runs(&client()?, &options).await?,
        Command::Releases(options) => history::releases(&client()?, &options).await?,
        Command::Deliveries(options) => history::deliveries(&client()?, &options).await?,
        Command::Status { app } => status::run(&client()?, app.as_deref()).await?,
        Command::Events(options) => events::events(&client()?, options).await?,
        Command::Webhook(command) => events::webhook(&client()?, command).await?,
        Command::Audit(page) => events::audit(&client()?, page).await?,
        Command::Tenant(command) => access::tenant(&client()?, command).await?,
        Command::Token(command) => access::token(&client()?, command).await?,
        Command::Nodes => system::nodes(&client()?).await?,
        Command::Workers => system::workers(&client()?).await?,
        Command::Health => return system::health(&client()?).await,
    }
    Ok(ExitCode::SUCCESS)
}
