//! `cutover domain`.

use anyhow::Result;
use clap::Subcommand;
use http::Method;

use super::client::Client;
use super::output::{complain, table};
use crate::control::views::AppView;
use crate::model::{Certificate, Tls};

#[derive(Subcommand)]
pub enum Command {
    /// Serve the app on one more host name
    Add { app: String, domain: String },
    /// Stop serving the app on a host name
    #[command(visible_alias = "rm")]
    Remove { app: String, domain: String },
    /// List the app's domains, with their certificates as last seen
    #[command(visible_alias = "ls")]
    List { app: String },
}

pub async fn run(client: &Client, command: Command) -> Result<()> {
    let call = match &command {
        Command::Add { app, domain } => client.call(Method::PUT, &["apps", app, "domains", domain]),
        Command::Remove { app, domain } => {
            client.call(Method::DELETE, &["apps", app, "domains", domain])
        }
        Command::List { app } => client.get(&["apps", app]),
    };
    let present = |AppView { app, .. }: &AppView| {
        let describe = |seen: &Certificate| {
            seen.problem
                .clone()
                .or(seen.expires_at.map(|end| format!("until {}", String::from(end))))
        };
        let row = |domain: &String| {
            let seen = app
                .state
                .certificates
                .iter()
                .filter(|seen| seen.domain == *domain)
                .max_by_key(|seen| seen.problem.is_some());
            let state =
                if app.tls == Tls::Off { Some("-".into()) } else { seen.and_then(describe) };
            [domain.clone(), app.tls.to_string(), state.unwrap_or("not looked at yet".into())]
        };
        table(["DOMAIN", "TLS", "CERTIFICATE"], app.domains.iter().map(row))
    };
    if !call.show(present).await?.has_web_process() {
        complain("note", "the live release has no web process, so these domains are not served");
    }
    Ok(())
}
