//! `cutover env` and `cutover secret`.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, Subcommand};
use http::Method;

use super::client::Client;
use super::input;
use super::lists::History;
use super::output::table;
use crate::control::requests::{SecretValue, VariableChanges};
use crate::model::{Secret, Variables};
use crate::pipeline::dotenv;

#[derive(Subcommand)]
pub enum EnvCommand {
    /// Set variables, from the next deploy on
    Set {
        app: String,
        #[arg(required = true, value_name = "NAME=VALUE", value_parser = input::assignment)]
        variables: Vec<(String, String)>,
    },
    /// Remove variables, from the next deploy on
    Unset {
        app: String,
        #[arg(required = true)]
        names: Vec<String>,
    },
    /// Set every variable in a .env file; - is standard input
    Import { app: String, file: PathBuf },
    /// Print the variables, as a .env file
    #[command(visible_alias = "ls")]
    List { app: String },
}

#[derive(Subcommand)]
pub enum SecretCommand {
    /// Set a secret to what is on standard input, less one line end
    Set(SecretName),
    /// Remove a secret
    Unset(SecretName),
    /// List the secrets' names. Their values cannot be read back
    #[command(visible_alias = "ls")]
    List(History),
}

#[derive(Args)]
pub struct SecretName {
    app: String,
    key: String,
    /// Taken only to be refused without being repeated.
    #[arg(hide = true)]
    value: Vec<String>,
    /// The secret is for checks, which get none of the others
    #[arg(long)]
    checks: bool,
}

pub async fn env(client: &Client, command: EnvCommand) -> Result<()> {
    let to_set = |(name, value)| (name, Some(value));
    let (app, changes): (_, VariableChanges) = match command {
        EnvCommand::Set { app, variables } => (app, variables.into_iter().map(to_set).collect()),
        EnvCommand::Unset { app, names } => {
            (app, names.into_iter().map(|name| (name, None)).collect())
        }
        EnvCommand::Import { app, file } => {
            let variables = dotenv::parse(&input::bytes(&file)?)
                .map_err(|mistake| anyhow!("{}: {mistake}", file.display()))?;
            (app, variables.into_iter().map(to_set).collect())
        }
        EnvCommand::List { app } => {
            return client.get(&["apps", &app, "env"]).show(dotenv::write).await.map(drop);
        }
    };
    let changed = |_: &Variables| {
        format!("Changed {} variable(s). To apply: cutover deploy {app}", changes.len())
    };
    client.call(Method::PATCH, &["apps", &app, "env"]).body(&changes).show(changed).await.map(drop)
}

pub async fn secret(client: &Client, command: SecretCommand) -> Result<()> {
    let call = |method, SecretName { app, key, checks, .. }: &SecretName| {
        client.call(method, &["apps", app, "secrets", key]).query(&[("checks", checks)])
    };
    match command {
        SecretCommand::Set(name) => {
            let how = format!("cutover secret set {} NAME <file", name.app);
            ensure!(
                name.value.is_empty() && !name.key.contains('='),
                "the value goes on standard input, where others cannot see it: {how}"
            );
            let set = |secret: &Secret| format!("Set {}. The next run gets it.", secret.name);
            call(Method::PUT, &name)
                .body(&SecretValue { value: read_secret(&name.key)? })
                .show(set)
                .await
                .map(drop)
        }
        SecretCommand::Unset(name) => call(Method::DELETE, &name)
            .show(|secret: &Secret| format!("Removed {}.", secret.name))
            .await
            .map(drop),
        SecretCommand::List(list) => {
            let row = |secret: &Secret| {
                [secret.name.clone(), secret.kind.to_string(), secret.entity.updated_at.ago()]
            };
            list.show(client, "secrets", |secrets| {
                table(["NAME", "FOR", "SET"], secrets.iter().map(row))
            })
            .await
        }
    }
}

fn read_secret(name: &str) -> Result<String> {
    let value = if std::io::stdin().is_terminal() {
        let terminal = console::Term::stderr();
        terminal.write_str(&format!("Value of {name} (not shown): "))?;
        terminal.read_secure_line()?
    } else {
        let text = String::from_utf8(input::bytes(Path::new("-"))?)
            .ok()
            .context("the value is not UTF-8: encode it first")?;
        text.strip_suffix("\r\n").or(text.strip_suffix('\n')).unwrap_or(&text).into()
    };
    ensure!(!value.is_empty(), "no value came on standard input");
    Ok(value)
}
