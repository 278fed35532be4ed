//! The commands, and the options that all of them share. Each command's own are in its file.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::{
    access, apps, domains, events, lists, notify, pipeline, runs, secrets, servers, variables,
};
use crate::host::{Host, Local};
use crate::install::Installation;

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:8700";

#[derive(Args)]
pub struct Global {
    /// The data folder [default: /var/lib/cutover for root, else ~/.local/share/cutover]
    #[arg(long, global = true, env = "CUTOVER_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
    /// sqlite:PATH, postgres://… or memory [default: SQLite in the data folder]
    #[arg(
        long,
        global = true,
        env = "CUTOVER_DATABASE_URL",
        hide_env_values = true,
        value_name = "URL"
    )]
    pub database_url: Option<String>,
    /// Where Cutover is [default: where the one with this data folder listens]
    #[arg(long, global = true, env = "CUTOVER_URL")]
    url: Option<String>,
    /// An API token [default: admin.token in the data folder]
    #[arg(long, global = true, env = "CUTOVER_TOKEN", hide_env_values = true)]
    pub token: Option<String>,
    /// Print what the API returns
    #[arg(long, global = true)]
    pub json: bool,
}

impl Global {
    pub fn data_dir(&self) -> PathBuf {
        let shared = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from);
        let own = shared
            .or_else(|| Some(std::env::home_dir()?.join(".local/share")))
            .filter(|_| !Local.is_root());
        self.data.clone().unwrap_or_else(|| own.unwrap_or("/var/lib".into()).join("cutover"))
    }

    pub fn url(&self) -> String {
        let written = || std::fs::read_to_string(self.data_dir().join(Installation::URL_FILE)).ok();
        let url = self.url.clone().or_else(written).unwrap_or(DEFAULT_ADDRESS.into());
        let url = url.trim().trim_end_matches('/');
        if url.contains("://") { url.into() } else { format!("http://{url}") }
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Add, check and remove the servers that apps run on
    #[command(subcommand)]
    Server(servers::Command),
    /// Add and change apps, and look into those that run
    #[command(subcommand)]
    App(apps::Command),
    /// Add and remove an app's domains
    #[command(subcommand)]
    Domain(domains::Command),
    /// Set an app's variables
    #[command(subcommand)]
    Env(variables::Command),
    /// Set an app's secrets
    #[command(subcommand)]
    Secret(secrets::Command),
    /// Deploy a commit or an image, and follow the run
    Deploy(runs::DeployOptions),
    /// Put an earlier release live again, with no build
    Rollback(runs::RollbackOptions),
    /// Let a run that waits for approval go on
    Approve { run: String },
    /// Give a canary all the traffic, without waiting for its steps
    Promote { run: String },
    /// Stop a run, and undo what it has started
    Cancel { run: String },
    /// Show what is live and what is queued
    Status { app: Option<String> },
    /// List an app's runs
    Runs(lists::History),
    /// List an app's releases
    Releases(lists::History),
    /// List the webhooks that an app has received, and what became of each
    Deliveries(lists::History),
    /// Print a run's log
    Logs {
        /// A run, or an app for its latest
        run: String,
        /// Keep printing until the run ends
        #[arg(short, long)]
        follow: bool,
    },
    /// List or follow what has happened
    Events(events::EventOptions),
    /// Send events to Slack, Discord or any URL
    #[command(subcommand)]
    Webhook(events::WebhookCommand),
    /// List who changed what
    Audit(lists::PageOptions),
    /// Add tenants, and grant them servers
    #[command(subcommand)]
    Tenant(access::TenantCommand),
    /// Make and revoke API tokens
    #[command(subcommand)]
    Token(access::TokenCommand),
    /// List the nodes that are serving
    Nodes,
    /// Show each worker's last run
    Workers,
    /// Check the store, Docker, each server and each extension
    Health,
    /// Check, draw or try a pipeline file, with no server
    #[command(subcommand)]
    Pipeline(pipeline::Command),
    /// Tell Cutover of a push, as a repository's post-receive hook
    Notify(notify::Options),
}
