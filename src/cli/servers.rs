//! `cutover server`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Subcommand};
use http::Method;

use super::client::{Call, Client, Refusal};
use super::input::{self, RemoveOptions};
use super::lists::{self, PageOptions};
use super::output::warn_of;
use crate::control::requests::{NewServer, ServerChanges};
use crate::control::views::{Diagnosis, Finding, ServerView};
use crate::model::{Https, SshLogin};

#[derive(Subcommand)]
pub enum Command {
    /// Add this machine, or one over SSH, and start or join Caddy there
    Add(Box<AddOptions>),
    /// Change how a server is signed in to, or how it gets certificates
    Set(Box<SetOptions>),
    /// Look at each thing that a deploy to the server needs
    Check {
        /// [default: every server]
        name: Option<String>,
    },
    /// List the servers and their queues
    #[command(visible_alias = "ls")]
    List(PageOptions),
    /// Remove a server that has no apps, and Cutover's Caddy on it
    #[command(visible_alias = "rm")]
    Remove(RemoveOptions),
}

#[derive(Args)]
#[command(next_help_heading = "SSH")]
pub struct Login {
    /// The host, and a user who is root or has sudo with no password [default: this machine]
    #[arg(long, value_name = "USER@HOST[:PORT]")]
    ssh: Option<SshLogin>,
    /// The private key to sign in with. It is stored encrypted
    #[arg(long, value_name = "FILE")]
    identity: Option<PathBuf>,
    /// The SHA256:… fingerprint that the host must show [default: ask]
    #[arg(long, value_name = "FINGERPRINT")]
    host_key: Option<String>,
    /// Pin whichever key the host shows now
    #[arg(long, conflicts_with = "host_key")]
    accept_host_key: bool,
}

#[derive(Args)]
pub struct SetOptions {
    name: String,
    /// Sign in to the machines that have joined the Swarm, and pin the keys that they show
    #[arg(long)]
    accept_nodes: bool,
    #[command(flatten)]
    login: Login,
    #[command(flatten)]
    https: HttpsOptions,
}

#[derive(Args)]
pub struct AddOptions {
    name: String,
    /// The machine is a Swarm manager: run the apps as services across its Swarm
    #[arg(long, conflicts_with = "caddy_admin")]
    swarm: bool,
    /// Push images here for the Swarm's machines to pull [default: upload them to each, over SSH]
    #[arg(long, value_name = "HOST[/FOLDER]", requires = "swarm")]
    image_registry: Option<String>,
    /// Caddy's port for HTTP [default: 80]
    #[arg(long, value_name = "PORT")]
    http_port: Option<u16>,
    /// Caddy's port for HTTPS [default: 443]
    #[arg(long, value_name = "PORT")]
    https_port: Option<u16>,
    /// Where the apps' pairs of loopback ports begin [default: 4000]
    #[arg(long, value_name = "PORT")]
    first_port: Option<u16>,
    /// The image of the Caddy that Cutover starts [default: caddy:2]
    #[arg(long, value_name = "IMAGE", conflicts_with = "caddy_admin")]
    caddy_image: Option<String>,
    /// Join the Caddy whose admin API is here, such as localhost:2019 or unix//run/caddy/admin.sock
    #[arg(long, value_name = "ADDRESS")]
    caddy_admin: Option<String>,
    /// A folder for route files that the joined Caddy can read [default: in Cutover's folder]
    #[arg(long, value_name = "DIR", requires = "caddy_admin")]
    route_dir: Option<String>,
    #[command(flatten)]
    login: Login,
    #[command(flatten)]
    https: HttpsOptions,
}

#[derive(Args)]
#[command(next_help_heading = "HTTPS (an empty value takes a setting away)")]
pub struct HttpsOptions {
    /// Where certificates come from [default: Let's Encrypt]
    #[arg(long, value_name = "URL")]
    acme_directory: Option<String>,
    /// The address that the certificate authority is given
    #[arg(long, value_name = "ADDRESS")]
    acme_email: Option<String>,
    /// The root certificate of a private ACME directory
    #[arg(long, value_name = "FILE")]
    acme_root: Option<String>,
    /// Serve Cutover's own hooks and API on this domain. Only for the machine that it runs on
    #[arg(long, value_name = "DOMAIN")]
    cutover_domain: Option<String>,
}

impl HttpsOptions {
    fn read(self) -> Result<Https> {
        let Self { acme_directory, acme_email, acme_root, cutover_domain } = self;
        let file = acme_root.as_deref().filter(|file| !file.is_empty()).map(std::path::Path::new);
        Ok(Https {
            acme_directory,
            acme_email,
            acme_root: input::credential(file)?.or(acme_root),
            cutover_domain,
        })
    }
}

pub async fn run(client: &Client, command: Command) -> Result<ExitCode> {
    match command {
        Command::Add(options) => add(client, *options).await?,
        Command::Set(options) => {
            let SetOptions { name, accept_nodes, login, https } = *options;
            let Login { ssh, identity, host_key, accept_host_key } = login;
            let changes = ServerChanges {
                ssh,
                identity: input::credential(identity.as_deref())?,
                host_key,
                accept_host_key,
                accept_nodes,
                https: https.read()?,
            };
            let changed = client
                .call(Method::PATCH, &["servers", &name])
                .body(&changes)
                .show(|_: &ServerView| format!("Changed {name}."))
                .await?;
            warn_of(&changed.warnings);
        }
        Command::Check { name } => return check(client, name).await,
        Command::List(page) => page.show(client, &["servers"], lists::server_table).await?,
        Command::Remove(options) => {
            options.confirm("server", "Caddy's certificates")?;
            let removed = |_: &ServerView| format!("Removed {}.", options.name);
            warn_of(
                &client
                    .call(Method::DELETE, &["servers", &options.name])
                    .query(&options)
                    .show(removed)
                    .await?
                    .warnings,
            );
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn add(client: &Client, options: AddOptions) -> Result<()> {
    let AddOptions {
        name,
        swarm,
        image_registry,
        http_port,
        https_port,
        first_port,
        caddy_image,
        caddy_admin,
        route_dir,
        login,
        https,
    } = options;
    let Login { ssh, identity, host_key, accept_host_key } = login;
    let identity = input::credential(identity.as_deref())?;
    let mut request = NewServer {
        name,
        swarm,
        image_registry,
        ssh,
        identity,
        host_key,
        accept_host_key,
        http_port,
        https_port,
        first_port,
        caddy_image,
        caddy_admin,
        route_dir,
        https: https.read()?,
    };
    let added = |ServerView { server, .. }: &ServerView| {
        let pinned = server
            .host_key
            .as_ref()
            .map(|key| format!(" Its host key {key} is pinned."))
            .unwrap_or_default();
        format!(
            "Added {}, with Caddy on port {}.{pinned}\nNext: cutover app add NAME --repo URL",
            server.name, server.http_port
        )
    };
    loop {
        let error = match client.post(&["servers"], &request).show(added).await {
            Ok(view) => {
                warn_of(&view.warnings);
                return Ok(());
            }
            Err(error) => error,
        };
        match error.downcast_ref::<Refusal>().and_then(|refusal| refusal.host_key.clone()) {
            Some(shown)
                if input::agrees(&format!("The host's key is {shown}. Trust it?"))?
                    == Some(true) =>
            {
                request.host_key = Some(shown)
            }
            _ => return Err(error),
        }
    }
}

async fn check(client: &Client, name: Option<String>) -> Result<ExitCode> {
    let names = match name {
        Some(name) => vec![name],
        None => client
            .get(&["status"])
            .read::<crate::control::views::Status>()
            .await?
            .servers
            .into_iter()
            .map(|view| view.server.name)
            .collect(),
    };
    let mut code = ExitCode::SUCCESS;
    for name in names {
        if show_diagnosis(&name, client.post(&["servers", &name, "check"], &serde_json::json!({})))
            .await?
            != ExitCode::SUCCESS
        {
            code = ExitCode::FAILURE;
        }
    }
    Ok(code)
}

pub async fn show_diagnosis(heading: &str, call: Call<'_>) -> Result<ExitCode> {
    let present = |Diagnosis { findings, .. }: &Diagnosis| {
        let width = findings.iter().map(|finding| finding.subject.len()).max().unwrap_or(0);
        let line = |Finding { subject, ok, detail }: &Finding| {
            format!("\n  {:<4}  {subject:<width$}  {detail}", if *ok { "ok" } else { "FAIL" })
        };
        heading.to_owned() + &findings.iter().map(line).collect::<String>()
    };
    Ok(if call.show(present).await?.ok { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
