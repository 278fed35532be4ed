//! The list of commands, in the order that `--help` shows them.

use clap::Subcommand;

use super::paging::{AppListOptions, PageOptions};
use super::{access, apps, domains, events, notify, pipeline, runs, secrets, servers, variables};

#[derive(Subcommand)]
pub enum Command {
    /// Manage the servers that apps run on
    #[command(subcommand)]
    Server(servers::Command),
    /// Manage apps and their running instances
    #[command(subcommand)]
    App(apps::Command),
    /// Manage an app's domains
    #[command(subcommand)]
    Domain(domains::Command),
    /// Manage an app's environment variables
    #[command(subcommand)]
    Env(variables::Command),
    /// Manage an app's secrets
    #[command(subcommand)]
    Secret(secrets::Command),
    /// Deploy a commit or an image, and follow the run
    Deploy(runs::DeployOptions),
    /// Roll back to an earlier release, without building it again
    Rollback(runs::RollbackOptions),
    /// Approve a run that is waiting for approval
    Approve(runs::RunArgument),
    /// Send all traffic to a canary now, skipping its remaining steps
    Promote(runs::RunArgument),
    /// Cancel a run, and undo what it has started
    Cancel(runs::RunArgument),
    /// Show what is live and what is queued
    Status {
        /// The app to show in detail [default: a summary of all apps and servers]
        app: Option<String>,
    },
    /// List an app's runs
    Runs(AppListOptions),
    /// List an app's releases
    Releases(AppListOptions),
    /// List the webhooks that an app has received, with their outcomes
    Deliveries(AppListOptions),
    /// Print a run's log
    Logs(runs::LogsOptions),
    /// List or follow events, such as deploys and failed health checks
    Events(events::EventOptions),
    /// Manage the webhooks that send events to Slack, Discord or any URL
    #[command(subcommand)]
    Webhook(events::WebhookCommand),
    /// Show the audit log: who changed what, and when
    Audit(PageOptions),
    /// Manage tenants and their access to servers
    #[command(subcommand)]
    Tenant(access::TenantCommand),
    /// Manage API tokens
    #[command(subcommand)]
    Token(access::TokenCommand),
    /// List the running Cutover nodes
    Nodes,
    /// List the background workers, with the result of each one's last run
    Workers,
    /// Check the database, Docker, each server and each extension
    Health,
    /// Check, draw or run a pipeline file locally, without a running Cutover
    #[command(subcommand)]
    Pipeline(pipeline::Command),
    /// Report a push to Cutover. A repository's post-receive hook runs this command
    Notify(notify::Options),
}
