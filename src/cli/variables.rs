//! `cutover env`, and what `cutover secret` shares with it.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::{Args, Subcommand};
use http::Method;

use super::client::Client;
use super::input;
use super::output::complain;
use crate::control::requests::VariableChanges;
use crate::control::views::AppView;
use crate::model::{Variables, names};
use crate::pipeline::dotenv::{self, Format};

#[derive(Subcommand)]
pub enum Command {
    /// Set variables, from the next deploy or `app restart --apply` on
    Set {
        app: String,
        #[arg(required = true, value_name = "NAME=VALUE", value_parser = input::assignment)]
        variables: Vec<(String, String)>,
    },
    /// Remove variables, from the next deploy or `app restart --apply` on
    Unset {
        app: String,
        #[arg(required = true)]
        names: Vec<String>,
    },
    /// Set every variable in a .env or JSON file; - is standard input
    Import(ImportOptions),
    /// Print the variables, as a .env file
    #[command(visible_alias = "ls")]
    List { app: String },
}

#[derive(Args)]
pub struct ImportOptions {
    pub app: String,
    file: PathBuf,
    /// Fill in each ${NAME}, from the lines above it or else from the environment
    #[arg(long)]
    expand: bool,
    /// dotenv, compose, docker, heroku, shell or systemd [default: as the file looks]
    #[arg(long)]
    format: Option<Format>,
}

#[derive(PartialEq)]
pub enum Kind {
    Variable,
    Secret,
}

impl ImportOptions {
    /// Prints the file's warnings as it goes.
    pub fn read(&self, kind: Kind) -> Result<Variables> {
        let environment = std::env::vars_os().filter_map(|(name, value)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        });
        let options = dotenv::Options {
            format: self.format,
            expand: self.expand,
            secret: kind == Kind::Secret,
            environment: environment.collect(),
        };
        let file = self.file.display();
        let import = dotenv::parse(&input::bytes(&self.file)?, &options)
            .map_err(|mistake| anyhow!("{file}: {mistake}. Nothing was imported"))?;
        for warning in &import.warnings {
            complain("warning", &format!("{file}: {warning}"));
        }
        if import.variables.is_empty() {
            complain("warning", &format!("{file} has no variables"));
        }
        Ok(import.variables)
    }
}

pub async fn run(client: &Client, command: Command) -> Result<()> {
    let to_set = |(name, value)| (name, Some(value));
    let (app, changes): (_, VariableChanges) = match command {
        Command::Set { app, variables } => (app, variables.into_iter().map(to_set).collect()),
        Command::Unset { app, names } => {
            (app, names.into_iter().map(|name| (name, None)).collect())
        }
        Command::Import(options) => {
            let variables = options.read(Kind::Variable)?;
            (options.app, variables.into_iter().map(to_set).collect())
        }
        Command::List { app } => {
            return client.get(&["apps", &app, "env"]).show(dotenv::write).await.map(drop);
        }
    };
    let advice = advice(client, &app).await?;
    let changed = |_: &Variables| format!("Changed {} variable(s). {advice}", changes.len());
    client.call(Method::PATCH, &["apps", &app, "env"]).body(&changes).show(changed).await?;
    warn_of_odd_names(changes.iter().filter(|(_, value)| value.is_some()).map(|(name, _)| name));
    Ok(())
}

/// How a change of the app's variables or secrets reaches its instances.
pub async fn advice(client: &Client, app: &str) -> Result<String> {
    let AppView { app, .. } = client.get(&["apps", app]).read().await?;
    Ok(match app.state.live {
        Some(_) => format!("To apply: {}", app.apply_command()),
        None => format!("To apply: cutover deploy {}", app.name),
    })
}

/// Says which of the names may not reach the app.
pub fn warn_of_odd_names<'a>(given: impl IntoIterator<Item = &'a String>) {
    let given: Vec<_> = given.into_iter().collect();
    if given.iter().any(|name| *name == "PORT") {
        complain(
            "warning",
            "a web instance gets Cutover's own PORT: choose it with `service.port`",
        );
    }
    let odd = given.into_iter().filter(|name| !names::is_shell_variable(name));
    let odd = odd.map(String::as_str).collect::<Vec<_>>().join(", ");
    if !odd.is_empty() {
        let note = format!(
            "{odd}: systemd cannot pass on such a name, and Debian's sh drops it. In a container, start the app with no shell, as CMD [\"…\"] does"
        );
        complain("note", &note);
    }
}
