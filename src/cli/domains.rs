//! `cutover domain`: adds, removes and lists an app's domains.

use anyhow::Result;
use clap::Subcommand;
use http::Method;

use super::client::Client;
use super::output::{print_note, table};
use crate::control::views::AppView;
use crate::model::{App, Certificate, Tls};

#[derive(Subcommand)]
pub enum Command {
    /// Serve an app on another domain as well
    Add {
        /// The app's name
        app: String,
        /// The domain, such as shop.example.com
        domain: String,
    },
    /// Stop serving an app on a domain
    #[command(visible_alias = "rm")]
    Remove {
        /// The app's name
        app: String,
        /// The domain to remove
        domain: String,
    },
    /// List an app's domains, with the result of the last certificate check
    #[command(visible_alias = "ls")]
    List {
        /// The app's name
        app: String,
    },
}

pub async fn run(client: &Client, command: Command) -> Result<()> {
    let call = match &command {
        Command::Add { app, domain } => client.call(Method::PUT, &["apps", app, "domains", domain]),
        Command::Remove { app, domain } => {
            client.call(Method::DELETE, &["apps", app, "domains", domain])
        }
        Command::List { app } => client.get(&["apps", app]),
    };
    let view = call.show(domain_table).await?;
    if !view.has_web_process() {
        print_note("the live release has no web process, so these domains are not served");
    }
    Ok(())
}

fn domain_table(AppView { app, .. }: &AppView) -> String {
    let row =
        |domain: &String| [domain.clone(), app.tls.to_string(), certificate_status(app, domain)];
    table(["DOMAIN", "TLS", "CERTIFICATE"], app.domains.iter().map(row))
}

/// Describes a domain's certificate.
fn certificate_status(app: &App, domain: &str) -> String {
    if app.tls == Tls::Off {
        return "-".into();
    }
    match app.certificate(domain) {
        Some(Certificate { problem: Some(problem), .. }) => problem.clone(),
        Some(Certificate { expires_at: Some(end), .. }) => format!("until {}", String::from(*end)),
        _ => "not checked yet".into(),
    }
}
