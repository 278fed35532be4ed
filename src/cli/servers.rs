//! `cutover server`.

use anyhow::Result;
use clap::{Args, Subcommand};

use super::client::Client;
use super::lists::{self, PageOptions};
use super::output::complain;
use crate::control::requests::NewServer;
use crate::control::views::ServerView;

#[derive(Subcommand)]
pub enum Command {
    /// Add the machine that Cutover runs on, and start or join Caddy there
    Add(Box<AddOptions>),
    /// List the servers and their queues
    #[command(visible_alias = "ls")]
    List(PageOptions),
}

#[derive(Args)]
pub struct AddOptions {
    name: String,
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
    /// A folder for route files that the joined Caddy can read [default: in the data folder]
    #[arg(long, value_name = "DIR", requires = "caddy_admin")]
    route_dir: Option<String>,
}

pub async fn run(client: &Client, command: Command) -> Result<()> {
    match command {
        Command::Add(options) => {
            let AddOptions {
                name,
                http_port,
                https_port,
                first_port,
                caddy_image,
                caddy_admin,
                route_dir,
            } = *options;
            let request = NewServer {
                name,
                http_port,
                https_port,
                first_port,
                caddy_image,
                caddy_admin,
                route_dir,
            };
            let added = |ServerView { server, .. }: &ServerView| {
                format!(
                    "Added {}, with Caddy on port {}. Next: cutover app add NAME --repo URL",
                    server.name, server.http_port
                )
            };
            let view = client.post(&["servers"], &request).show(added).await?;
            view.warnings.iter().for_each(|warning| complain("warning", warning));
            Ok(())
        }
        Command::List(page) => page.show(client, &["servers"], lists::server_table).await,
    }
}
