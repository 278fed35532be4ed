//! `cutover env`: manages an app's variables. `cutover secret` shares the import and the messages.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use clap::{Args, Subcommand};
use http::Method;

use super::client::Client;
use super::input;
use super::output::{print_note, print_warning};
use crate::control::requests::VariableChanges;
use crate::control::views::AppView;
use crate::model::{Variables, names};
use crate::pipeline::dotenv::{self, Format};

#[derive(Subcommand)]
pub enum Command {
    /// Set variables. The change takes effect with the next deploy or `app restart --apply`
    Set {
        /// The app's name
        app: String,
        /// The variables to set
        #[arg(required = true, value_name = "NAME=VALUE", value_parser = input::parse_assignment)]
        variables: Vec<(String, String)>,
    },
    /// Remove variables. The change takes effect with the next deploy or `app restart --apply`
    Unset {
        /// The app's name
        app: String,
        /// The names of the variables to remove
        #[arg(required = true)]
        names: Vec<String>,
    },
    /// Set every variable in a .env or JSON file, overwriting any that has the same name
    Import(ImportOptions),
    /// Print an app's variables in .env format
    #[command(visible_alias = "ls")]
    List {
        /// The app's name
        app: String,
    },
}

#[derive(Args)]
pub struct ImportOptions {
    /// The app's name
    pub app: String,
    /// The file to import, or - for standard input
    file: PathBuf,
    /// Substitute each ${NAME}, from the earlier lines of the file or else from your environment
    #[arg(long)]
    expand: bool,
    /// The file's format: dotenv, compose, docker, heroku, shell or systemd
    /// [default: detected from the content]
    #[arg(long)]
    format: Option<Format>,
}

/// What a file's entries are imported as.
#[derive(PartialEq)]
pub enum ImportAs {
    Variables,
    Secrets,
}

impl ImportOptions {
    /// Reads and parses the file, and prints any warnings about it.
    pub fn read(&self, import_as: ImportAs) -> Result<Variables> {
        let environment = std::env::vars_os().filter_map(|(name, value)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        });
        let options = dotenv::Options {
            format: self.format,
            expand: self.expand,
            secret: import_as == ImportAs::Secrets,
            environment: environment.collect(),
        };
        let file = self.file.display();
        let import = dotenv::parse(&input::read_bytes(&self.file)?, &options)
            .map_err(|error| anyhow!("{file}: {error}. Nothing was imported"))?;
        for warning in &import.warnings {
            print_warning(&format!("{file}: {warning}"));
        }
        if import.variables.is_empty() {
            print_warning(&format!("{file} has no variables"));
        }
        Ok(import.variables)
    }
}

pub async fn run(client: &Client, command: Command) -> Result<()> {
    let set = |(name, value)| (name, Some(value));
    let unset = |name| (name, None);
    match command {
        Command::Set { app, variables } => {
            update(client, &app, variables.into_iter().map(set).collect()).await
        }
        Command::Unset { app, names } => {
            update(client, &app, names.into_iter().map(unset).collect()).await
        }
        Command::Import(options) => {
            let variables = options.read(ImportAs::Variables)?;
            update(client, &options.app, variables.into_iter().map(set).collect()).await
        }
        Command::List { app } => {
            client.get(&["apps", &app, "env"]).show(dotenv::write).await?;
            Ok(())
        }
    }
}

async fn update(client: &Client, app: &str, changes: VariableChanges) -> Result<()> {
    let next_step = how_to_apply(client, app).await?;
    let render = |_: &Variables| format!("Changed {} variable(s). {next_step}", changes.len());
    client.call(Method::PATCH, &["apps", app, "env"]).body(&changes).show(render).await?;
    warn_about_names(changes.iter().filter(|(_, value)| value.is_some()).map(|(name, _)| name));
    Ok(())
}

/// Returns a sentence with the command that applies an app's changed variables and secrets.
pub async fn how_to_apply(client: &Client, app: &str) -> Result<String> {
    let AppView { app, .. } = client.get(&["apps", app]).read().await?;
    Ok(match app.state.live {
        Some(_) => format!("To apply: {}", app.apply_command()),
        None => format!("To apply: cutover deploy {}", app.name),
    })
}

/// Warns about the variables that may not reach the app because of their names.
pub fn warn_about_names<'a>(variable_names: impl IntoIterator<Item = &'a String>) {
    let mut variable_names: Vec<_> = variable_names.into_iter().map(String::as_str).collect();
    if variable_names.contains(&"PORT") {
        print_warning(
            "Cutover overrides PORT in web instances: set the port with `service.port` instead",
        );
    }
    variable_names.retain(|name| !names::is_shell_variable(name));
    if !variable_names.is_empty() {
        print_note(&format!(
            "{}: systemd cannot pass on a variable with such a name, and Debian's sh drops it. \
             In a container, start the app without a shell, with CMD [\"…\"]",
            variable_names.join(", ")
        ));
    }
}
