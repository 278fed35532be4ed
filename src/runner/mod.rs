//! The program as a whole. It stands above the rows of modules, and puts them together.

mod client;
#[cfg(test)]
mod cluster_test;
mod extension;
mod json_log;
mod maintenance;
mod memory;
mod node;
mod serve;

use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result};
use clap::{Arg, ArgMatches, Args, FromArgMatches, Subcommand};
pub use client::{Client, ReleaseSummary, RunSummary};
pub use extension::{Command, Extension, Invocation, Registry};
use extension::{Core, Loaded};
use maintenance::{Maintenance, MigrateCommand};
use serve::{ServeCommand, ServeOptions};

use crate::cli::{self, Global, output};
use crate::install::Home;
use crate::source;

/// Builds the command-line program.
pub struct Cutover {
    name: String,
    version: String,
    description: String,
    store: Option<String>,
    auto_migrate: bool,
    has_serve: bool,
    has_migrate: bool,
    extensions: Vec<Arc<dyn Extension>>,
    commands: Vec<Arc<dyn Command>>,
}

impl Default for Cutover {
    fn default() -> Self {
        Self::new()
    }
}

impl Cutover {
    /// The program as it ships.
    pub fn new() -> Self {
        Self {
            name: "cutover".into(),
            version: env!("CARGO_PKG_VERSION").into(),
            description: "git push, and the new version is live with no request lost".into(),
            store: None,
            auto_migrate: true,
            has_serve: true,
            has_migrate: true,
            extensions: vec![Arc::new(Core)],
            commands: Vec::new(),
        }
    }

    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: name.into(), ..self }
    }

    pub fn version(self, version: impl Into<String>) -> Self {
        Self { version: version.into(), ..self }
    }

    pub fn description(self, description: impl Into<String>) -> Self {
        Self { description: description.into(), ..self }
    }

    /// The database to use when `--database-url` is not given.
    pub fn store(self, url: impl Into<String>) -> Self {
        Self { store: Some(url.into()), ..self }
    }

    /// Whether `serve` applies pending migrations before it listens. It does by default.
    pub fn auto_migrate(self, auto_migrate: bool) -> Self {
        Self { auto_migrate, ..self }
    }

    pub fn without_serve_command(self) -> Self {
        Self { has_serve: false, ..self }
    }

    pub fn without_migrate_commands(self) -> Self {
        Self { has_migrate: false, ..self }
    }

    pub fn extension(mut self, extension: impl Extension + 'static) -> Self {
        self.extensions.push(Arc::new(extension));
        self
    }

    pub fn command(mut self, command: impl Command + 'static) -> Self {
        self.commands.push(Arc::new(command));
        self
    }

    /// Runs the command that the process was given. Call it from `main`, before any thread is started.
    pub fn main(self) -> ExitCode {
        self.try_main().unwrap_or_else(|error| {
            output::complain("error", &format!("{error:#}"));
            ExitCode::FAILURE
        })
    }

    fn try_main(&self) -> Result<ExitCode> {
        memory::skip_error_backtraces();
        let loaded = Loaded::from(&self.extensions, &self.commands)?;
        let matches = self.command_line(&loaded)?.get_matches();
        let (name, arguments) = matches.subcommand().unwrap_or(("serve", &matches));
        let options = (self.has_serve && name == "serve")
            .then(|| ServeOptions::from_arg_matches(arguments))
            .transpose()?;
        // Starting libgit2 loads the system's certificates, which takes longer than all the rest of most commands.
        if matches!(
            (name, arguments.subcommand_name()),
            ("serve" | "notify", _) | ("pipeline", Some("run"))
        ) {
            source::configure(
                options.as_ref().map_or(serve::GIT_TIMEOUT, |options| options.git_timeout).0,
            )?;
        }
        memory::limit_pools();
        let runtime = tokio::runtime::Runtime::new()?;
        let code = runtime.block_on(self.dispatch(&matches, options, loaded));
        // A fetch from a silent server cannot be interrupted, and must not hold up the exit.
        runtime.shutdown_background();
        code
    }

    fn command_line(&self, loaded: &Loaded) -> Result<clap::Command> {
        let mut line = clap::Command::new(&self.name);
        if self.has_serve {
            line = ServeOptions::augment_args(
                ServeCommand::augment_subcommands(line)
                    .next_help_heading("Options of `serve`, which is the default command"),
            );
        }
        line = Maintenance::augment_subcommands(cli::Command::augment_subcommands(line));
        if self.has_migrate {
            line = MigrateCommand::augment_subcommands(line);
        }
        for command in &loaded.commands {
            anyhow::ensure!(
                line.find_subcommand(command.name()).is_none(),
                "there is already a command `{}`",
                command.name()
            );
            let arguments = Arg::new("ARGUMENTS")
                .num_args(0..)
                .trailing_var_arg(true)
                .allow_hyphen_values(true);
            line = line.subcommand(
                clap::Command::new(command.name()).about(command.about()).arg(arguments),
            );
        }
        let line = Global::augment_args(line.next_help_heading("Global options"));
        Ok(line
            .version(&self.version)
            .about(&self.description)
            .long_about(None)
            .subcommand_required(!self.has_serve)
            .arg_required_else_help(!self.has_serve))
    }

    async fn dispatch(
        &self,
        matches: &ArgMatches,
        options: Option<ServeOptions>,
        loaded: Loaded,
    ) -> Result<ExitCode> {
        let global = Global::from_arg_matches(matches)?;
        let home = Home {
            data: global.data_dir(),
            database_url: global.database_url.clone().or(self.store.clone()),
            secret_key: std::env::var("CUTOVER_SECRET_KEY").ok().filter(|key| !key.is_empty()),
        };
        if let Some(options) = options {
            return serve::serve(&home, options, self.auto_migrate, loaded)
                .await
                .map(|()| ExitCode::SUCCESS);
        }
        let (name, arguments) = matches.subcommand().context("no command was given")?;
        if let Some(command) = loaded.commands.iter().find(|command| command.name() == name) {
            let arguments =
                arguments.get_many::<String>("ARGUMENTS").into_iter().flatten().cloned().collect();
            command.run(Invocation { arguments, home }).await?;
        } else if MigrateCommand::has_subcommand(name) {
            MigrateCommand::from_arg_matches(matches)?.run(&home, &loaded.schema).await?;
        } else if Maintenance::has_subcommand(name) {
            Maintenance::from_arg_matches(matches)?.run(self, &global, &home, &loaded).await?;
        } else {
            return cli::dispatch(
                &global,
                cli::Command::from_arg_matches(matches)?,
                loaded.stages,
                loaded.plugins,
            )
            .await;
        }
        Ok(ExitCode::SUCCESS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_serve_and_migrate_commands_can_be_dropped() {
        let has = |program: Cutover| {
            let line =
                program.command_line(&Loaded::from(&program.extensions, &[]).unwrap()).unwrap();
            line.clone().debug_assert();
            ["start", "migrate", "deploy"].map(|name| line.find_subcommand(name).is_some())
        };
        assert_eq!(has(Cutover::new()), [true, true, true]);
        assert_eq!(
            has(Cutover::new().without_serve_command().without_migrate_commands()),
            [false, false, true]
        );
    }

    struct Broken;

    impl Extension for Broken {
        fn name(&self) -> &'static str {
            "broken"
        }

        fn register(&self, registry: &mut Registry) {
            registry.migration(crate::Migration {
                version: 1,
                name: "typo",
                up: "CRATE TABLE t",
                down: "",
            });
        }
    }

    #[tokio::test]
    async fn serve_does_not_start_with_a_migration_that_is_pending_or_fails() {
        let dir = tempfile::tempdir().unwrap();
        let (data, file) = (dir.path().to_str().unwrap(), dir.path().join("chosen.db"));
        let refusal = async |program: Cutover| {
            let program = program.store(format!("sqlite:{}", file.display()));
            let loaded = Loaded::from(&program.extensions, &[]).unwrap();
            let line = ["cutover", "--data", data, "--listen", "127.0.0.1:0"];
            let matches = program.command_line(&loaded).unwrap().get_matches_from(line);
            let options = ServeOptions::from_arg_matches(&matches).ok();
            format!("{:#}", program.dispatch(&matches, options, loaded).await.unwrap_err())
        };
        let pending = refusal(Cutover::new().auto_migrate(false)).await;
        assert!(pending.contains("1 pending migration(s)") && file.exists(), "{pending}");
        let failed = refusal(Cutover::new().extension(Broken)).await;
        assert!(
            failed.contains("a migration of broken failed") && failed.contains("CRATE"),
            "{failed}"
        );
    }

    #[test]
    fn two_extensions_cannot_have_one_name() {
        let program = Cutover::new().extension(Core);
        assert!(
            Loaded::from(&program.extensions, &[])
                .err()
                .unwrap()
                .to_string()
                .contains("`core` is there twice")
        );
    }
}
