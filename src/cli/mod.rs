//! The command line. All of it but `serve`, `pipeline` and `notify` is a client of the API.

mod apps;
mod args;
mod client;
mod follow;
mod input;
mod instances;
mod lists;
mod notify;
mod output;
mod pipeline;
mod runs;
mod servers;
mod variables;

use std::io::IsTerminal;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
pub use args::ServeOptions;
use args::{Arguments, Command};
use clap::Parser;
use client::Client;
use tracing_subscriber::EnvFilter;

use crate::source;

/// `serve` is handed in, because it starts the web server, which is in this module's own row.
pub fn main(serve: impl AsyncFnOnce(&Path, ServeOptions) -> Result<()>) -> ExitCode {
    let Arguments { global, command, serve: bare } = Arguments::parse();
    let command = command.unwrap_or(Command::Serve(bare));
    let run = || {
        if let Command::Serve(options) = &command {
            source::configure(options.git_timeout.0)?;
            let filter = EnvFilter::try_from_env("CUTOVER_LOG")
                .unwrap_or_else(|_| "warn,cutover=info,sqlx=error,warp=off,russh=error".into());
            let log = tracing_subscriber::fmt().with_env_filter(filter).with_target(false);
            log.with_writer(std::io::stderr).with_ansi(std::io::stderr().is_terminal()).init();
        } else {
            source::configure(args::GIT_TIMEOUT.0)?;
        }
        let runtime = tokio::runtime::Runtime::new()?;
        let code = runtime.block_on(dispatch(&global, command, serve));
        // A fetch from a silent server cannot be interrupted, and must not hold up the exit.
        runtime.shutdown_background();
        code
    };
    run().unwrap_or_else(|error| {
        output::complain("error", &format!("{error:#}"));
        ExitCode::FAILURE
    })
}

async fn dispatch(
    global: &args::Global,
    command: Command,
    serve: impl AsyncFnOnce(&Path, ServeOptions) -> Result<()>,
) -> Result<ExitCode> {
    let client = || Client::new(global);
    match command {
        Command::Serve(options) => serve(&global.data_dir(), options).await?,
        Command::Pipeline(command) => return pipeline::run(command, global.json).await,
        Command::Notify(options) => return notify::run(global, options).await,
        Command::Server(command) => return servers::run(&client()?, command).await,
        Command::App(command) => return apps::run(&client()?, command).await,
        Command::Env(command) => variables::env(&client()?, command).await?,
        Command::Secret(command) => variables::secret(&client()?, command).await?,
        Command::Deploy(options) => return runs::deploy(&client()?, options).await,
        Command::Rollback(options) => return runs::roll_back(&client()?, options).await,
        Command::Approve { run } => runs::steer(&client()?, &run, "approve").await?,
        Command::Promote { run } => runs::steer(&client()?, &run, "promote").await?,
        Command::Cancel { run } => runs::steer(&client()?, &run, "cancel").await?,
        Command::Logs { run, follow } => runs::logs(&client()?, &run, follow).await?,
        Command::Runs(list) => lists::runs(&client()?, &list).await?,
        Command::Releases(list) => lists::releases(&client()?, &list).await?,
        Command::Deliveries(list) => lists::deliveries(&client()?, &list).await?,
        Command::Status { app } => lists::status(&client()?, app.as_deref()).await?,
    }
    Ok(ExitCode::SUCCESS)
}
