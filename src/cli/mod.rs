//! The commands that are clients of the API, and `pipeline` and `notify`, which need no token.

mod access;
mod apps;
mod args;
pub mod client;
mod domains;
mod events;
mod follow;
pub mod input;
mod instances;
mod lists;
mod notify;
pub mod output;
mod pipeline;
pub mod runs;
mod secrets;
mod servers;
mod variables;

use std::process::ExitCode;

use anyhow::Result;
pub use args::{Command, DEFAULT_ADDRESS, Global};
use client::Client;

use crate::deploy::Plugins;
use crate::stages::Stages;

pub async fn dispatch(
    global: &Global,
    command: Command,
    stages: Stages,
    plugins: Plugins,
) -> Result<ExitCode> {
    let client = || Client::new(global);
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
        Command::Approve { run } => runs::switch_and_verify(&client()?, &run, "approve").await?,
        Command::Promote { run } => runs::switch_and_verify(&client()?, &run, "promote").await?,
        Command::Cancel { run } => runs::switch_and_verify(&client()?, &run, "cancel").await?,
        Command::Logs { run, follow } => runs::logs(&client()?, &run, follow).await?,
        Command::Runs(list) => lists::runs(&client()?, &list).await?,
        Command::Releases(list) => lists::releases(&client()?, &list).await?,
        Command::Deliveries(list) => lists::deliveries(&client()?, &list).await?,
        Command::Status { app } => lists::status(&client()?, app.as_deref()).await?,
        Command::Events(options) => events::events(&client()?, options).await?,
        Command::Webhook(command) => events::webhook(&client()?, command).await?,
        Command::Audit(page) => events::audit(&client()?, page).await?,
        Command::Tenant(command) => access::tenant(&client()?, command).await?,
        Command::Token(command) => access::token(&client()?, command).await?,
        Command::Nodes => lists::nodes(&client()?).await?,
        Command::Workers => lists::workers(&client()?).await?,
        Command::Health => {
            return servers::show_diagnosis("Cutover", client()?.get(&["health"])).await;
        }
    }
    Ok(ExitCode::SUCCESS)
}
