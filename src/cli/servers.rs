//! `cutover server`: adds, changes, checks, lists and removes servers.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Subcommand};
use http::Method;
use serde_json::json;

use super::client::{ApiError, Client};
use super::confirm::{self, RemoveOptions};
use super::input::read_credential;
use super::output::print_warnings;
use super::paging::PageOptions;
use super::{diagnosis, status};
use crate::control::requests::{NewServer, ServerChanges};
use crate::control::views::{ServerView, Status};
use crate::model::{Https, SshLogin};

#[derive(Subcommand)]
pub enum Command {
    /// Add this machine, or another over SSH, and start Caddy there or use an existing Caddy
    Add(Box<AddOptions>),
    /// Change a server's SSH or HTTPS settings
    Set(Box<SetOptions>),
    /// Check that a server has everything that a deploy needs
    Check {
        /// The server to check [default: every server]
        name: Option<String>,
    },
    /// List the servers and their queues
    #[command(visible_alias = "ls")]
    List(PageOptions),
    /// Remove a server that has no apps, and remove the managed Caddy from it
    #[command(visible_alias = "rm")]
    Remove(RemoveOptions),
}

#[derive(Args)]
pub struct AddOptions {
    /// A name for the server: lower-case letters, digits and hyphens
    name: String,
    /// Run apps as Docker Swarm services. The machine must be a Swarm manager
    #[arg(long, conflicts_with = "caddy_admin")]
    swarm: bool,
    /// Push images to this registry, for the Swarm's machines to pull
    /// [default: upload them to each machine over SSH]
    #[arg(long, value_name = "HOST[/FOLDER]", requires = "swarm")]
    image_registry: Option<String>,
    /// Caddy's port for HTTP [default: 80]
    #[arg(long, value_name = "PORT")]
    http_port: Option<u16>,
    /// Caddy's port for HTTPS [default: 443]
    #[arg(long, value_name = "PORT")]
    https_port: Option<u16>,
    /// The first loopback port to allocate to apps, which get them in pairs [default: 4000]
    #[arg(long, value_name = "PORT")]
    first_port: Option<u16>,
    /// The Docker image of the managed Caddy [default: caddy:2]
    #[arg(long, value_name = "IMAGE", conflicts_with = "caddy_admin")]
    caddy_image: Option<String>,
    /// Use an external Caddy, whose admin API is at this address, such as localhost:2019 or
    /// unix//run/caddy/admin.sock
    #[arg(long, value_name = "ADDRESS")]
    caddy_admin: Option<String>,
    /// A folder for route files that the external Caddy can read [default: in Cutover's folder]
    #[arg(long, value_name = "DIR", requires = "caddy_admin")]
    route_dir: Option<String>,
    #[command(flatten)]
    login: SshOptions,
    #[command(flatten)]
    https: HttpsOptions,
}

#[derive(Args)]
pub struct SetOptions {
    /// The server's name
    name: String,
    /// Connect over SSH to the machines that have joined the Swarm, and pin their host keys
    #[arg(long)]
    accept_nodes: bool,
    #[command(flatten)]
    login: SshOptions,
    #[command(flatten)]
    https: HttpsOptions,
}

#[derive(Args)]
#[command(next_help_heading = "SSH")]
pub struct SshOptions {
    /// The SSH login. The user must be root or have passwordless sudo [default: this machine]
    #[arg(long, value_name = "USER@HOST[:PORT]")]
    ssh: Option<SshLogin>,
    /// A file with the private key to log in with. Cutover stores the key encrypted
    #[arg(long, value_name = "FILE")]
    identity: Option<PathBuf>,
    /// The expected SHA256:… fingerprint of the server's host key [default: ask]
    #[arg(long, value_name = "FINGERPRINT")]
    host_key: Option<String>,
    /// Trust and pin the host key that the server presents now
    #[arg(long, conflicts_with = "host_key")]
    accept_host_key: bool,
}

#[derive(Args)]
#[command(next_help_heading = "HTTPS (an empty value clears a setting)")]
pub struct HttpsOptions {
    /// The ACME directory that issues certificates [default: Let's Encrypt]
    #[arg(long, value_name = "URL")]
    acme_directory: Option<String>,
    /// The email address to give to the certificate authority
    #[arg(long, value_name = "ADDRESS")]
    acme_email: Option<String>,
    /// A file with the root certificate of a private ACME directory
    #[arg(long, value_name = "FILE")]
    acme_root: Option<String>,
    /// Serve Cutover's webhooks, API and dashboard on this domain. Only for the server that
    /// Cutover runs on
    #[arg(long, value_name = "DOMAIN")]
    cutover_domain: Option<String>,
}

impl HttpsOptions {
    fn into_settings(self) -> Result<Https> {
        let Self { acme_directory, acme_email, mut acme_root, cutover_domain } = self;
        // An empty value is sent as it is, to clear the setting.
        if let Some(file) = &acme_root
            && !file.is_empty()
        {
            acme_root = read_credential(Some(Path::new(file)))?;
        }
        Ok(Https { acme_directory, acme_email, acme_root, cutover_domain })
    }
}

pub async fn run(client: &Client, command: Command) -> Result<ExitCode> {
    match command {
        Command::Add(options) => add(client, *options).await?,
        Command::Set(options) => set(client, *options).await?,
        Command::Check { name } => return check(client, name).await,
        Command::List(page) => {
            page.show(client.get(&["servers"]), "servers", status::server_table).await?;
        }
        Command::Remove(options) => remove(client, options).await?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Adds a server. If its host key is not pinned, asks the user to trust the key and tries again.
async fn add(client: &Client, options: AddOptions) -> Result<()> {
    let mut request = NewServer {
        name: options.name,
        swarm: options.swarm,
        image_registry: options.image_registry,
        ssh: options.login.ssh,
        identity: read_credential(options.login.identity.as_deref())?,
        host_key: options.login.host_key,
        accept_host_key: options.login.accept_host_key,
        http_port: options.http_port,
        https_port: options.https_port,
        first_port: options.first_port,
        caddy_image: options.caddy_image,
        caddy_admin: options.caddy_admin,
        route_dir: options.route_dir,
        https: options.https.into_settings()?,
    };
    loop {
        let error = match client.post(&["servers"], &request).show(added_message).await {
            Ok(view) => {
                print_warnings(&view.warnings);
                return Ok(());
            }
            Err(error) => error,
        };
        let Some(ApiError { host_key: Some(key), .. }) = error.downcast_ref() else {
            return Err(error);
        };
        if confirm::ask(&format!("The host's key is {key}. Trust it?"))? != Some(true) {
            return Err(error);
        }
        request.host_key = Some(key.clone());
    }
}

fn added_message(ServerView { server, .. }: &ServerView) -> String {
    let mut message = format!("Added {}, with Caddy on port {}.", server.name, server.http_port);
    if let Some(key) = &server.host_key {
        message += &format!(" Its host key {key} is pinned.");
    }
    message + "\nNext: cutover app add NAME --repo URL"
}

async fn set(client: &Client, options: SetOptions) -> Result<()> {
    let SetOptions { name, accept_nodes, login, https } = options;
    let changes = ServerChanges {
        ssh: login.ssh,
        identity: read_credential(login.identity.as_deref())?,
        host_key: login.host_key,
        accept_host_key: login.accept_host_key,
        accept_nodes,
        https: https.into_settings()?,
    };
    let call = client.call(Method::PATCH, &["servers", &name]).body(&changes);
    let view = call.show(|_: &ServerView| format!("Changed {name}.")).await?;
    print_warnings(&view.warnings);
    Ok(())
}

async fn check(client: &Client, name: Option<String>) -> Result<ExitCode> {
    let names = match name {
        Some(name) => vec![name],
        None => {
            let Status { servers, .. } = client.get(&["status"]).read().await?;
            servers.into_iter().map(|view| view.server.name).collect()
        }
    };
    let mut code = ExitCode::SUCCESS;
    for name in names {
        let call = client.post(&["servers", &name, "check"], &json!({}));
        if diagnosis::show(&name, call).await? != ExitCode::SUCCESS {
            code = ExitCode::FAILURE;
        }
    }
    Ok(code)
}

async fn remove(client: &Client, options: RemoveOptions) -> Result<()> {
    let name = &options.name;
    options.confirm(&format!("the server {name}"), "Caddy's certificates")?;
    let call = client.call(Method::DELETE, &["servers", name]).query(&options);
    let view = call.show(|_: &ServerView| format!("Removed {name}.")).await?;
    print_warnings(&view.warnings);
    Ok(())
}
