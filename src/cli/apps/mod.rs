//! `cutover app`: manages apps and their running instances.

mod options;
mod save;

use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::Subcommand;
use http::Method;
use options::SettingsOptions;
use serde_json::json;

use super::client::Client;
use super::confirm::RemoveOptions;
use super::output::{print_warning, print_warnings};
use super::paging::PageOptions;
use super::{git_hook, instances, runs, status};
use crate::control::requests::AppSettings;
use crate::control::views::{AppView, Removal};
use crate::source::Location;

#[derive(Subcommand)]
pub enum Command {
    /// Add an app, and print how to connect its repository
    Add {
        /// A name for the app: lower-case letters, digits and hyphens
        name: String,
        /// The repository: a URL, USER@HOST:PATH, or a path on Cutover's machine
        #[arg(long, value_name = "URL_OR_PATH")]
        repo: String,
        /// A server to run the app on; repeat for several [default: the only server]
        #[arg(long = "server", value_name = "NAME")]
        servers: Vec<String>,
        #[command(flatten)]
        options: Box<SettingsOptions>,
    },
    /// Change an app's settings. An empty value clears an optional setting
    Set {
        /// The app's name
        name: String,
        /// A different repository. If it is on another host, Cutover detects the forge again and
        /// deletes the stored repository credentials
        #[arg(long, value_name = "URL_OR_PATH")]
        repo: Option<String>,
        #[command(flatten)]
        options: Box<SettingsOptions>,
    },
    /// List the apps
    #[command(visible_alias = "ls")]
    List(PageOptions),
    /// Print the logs of an app's live instances
    Logs(instances::LogsOptions),
    /// Run a command with the files and environment variables of a live instance
    Exec(instances::ExecOptions),
    /// Replace the live instances with new ones of the same release, without dropping requests
    Restart(runs::RestartOptions),
    /// Stop an app. Its visitors get a 503 response
    Stop(runs::QueueOptions),
    /// Start a stopped app
    Start(runs::RestartOptions),
    /// Stop and remove an app. This permanently deletes its releases, runs and secrets
    #[command(visible_alias = "rm")]
    Remove(RemoveOptions),
}

pub async fn run(client: &Client, command: Command) -> Result<ExitCode> {
    match command {
        Command::Add { name, repo, servers, options } => {
            let settings = options.into_settings(Some(repo))?;
            let settings = AppSettings { name: Some(name.clone()), servers, ..settings };
            save::save(client, &name, settings).await?;
        }
        Command::Set { name, repo, options } => {
            let settings = options.into_settings(repo)?;
            ensure!(
                json!(settings) != json!(AppSettings::default()),
                "give a setting to change: see `cutover app set --help`"
            );
            save::save(client, &name, settings).await?;
        }
        Command::List(page) => page.show(client.get(&["apps"]), "apps", status::app_table).await?,
        Command::Logs(options) => instances::logs(client, options).await?,
        Command::Exec(options) => return instances::exec(client, options).await,
        Command::Restart(options) => return runs::restart(client, "restart", options).await,
        Command::Stop(options) => return runs::stop(client, options).await,
        Command::Start(options) => return runs::restart(client, "start", options).await,
        Command::Remove(options) => remove(client, options).await?,
    }
    Ok(ExitCode::SUCCESS)
}

async fn remove(client: &Client, options: RemoveOptions) -> Result<()> {
    let name = &options.name;
    let subject = format!("the app {name} with its releases, runs and secrets");
    options.confirm(&subject, "its volumes and storage folder")?;
    let AppView { app, .. } = client.get(&["apps", name]).read().await?;
    let call = client.call(Method::DELETE, &["apps", name]).query(&options);
    let removal = call.show(|removal: &Removal| format!("Removed {}.", removal.name)).await?;
    print_warnings(&removal.warnings);
    if let Ok(Location::Path(path)) = app.repo.parse()
        && let Err(error) = git_hook::uninstall(&path, &app.name, &client.url)
    {
        print_warning(&format!("the post-receive hook is still in {}: {error:#}", app.repo));
    }
    Ok(())
}
