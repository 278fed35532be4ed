//! [`Cutover`], which builds the command line, parses it and runs the chosen command.

use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use clap::{Arg, ArgMatches, Args, FromArgMatches, Subcommand};

use super::extension::{Command, Extension, Invocation};
use super::loaded::{Core, LoadedExtensions};
use super::maintenance::{MaintenanceCommand, ProgramInfo};
use super::memory;
use super::migrate::MigrateCommand;
use super::serve::{self, ServeCommand, ServeOptions};
use crate::cli::{self, GlobalOptions, output};
use crate::install::Home;
use crate::source;

/// The id of the argument that collects everything after the name of a custom [`Command`].
const CUSTOM_ARGUMENTS: &str = "ARGUMENTS";

/// A builder for the command-line program.
///
/// [`Cutover::new`] gives the standard `cutover` program. The other methods rename it, add
/// extensions and commands, or remove built-in commands. [`Cutover::main`] runs it.
///
/// ```no_run
/// fn main() -> std::process::ExitCode {
///     cutover::Cutover::new().name("shipyard").version("1.2.3").main()
/// }
/// ```
pub struct Cutover {
    info: ProgramInfo,
    default_database_url: Option<String>,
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
    /// Creates the standard program, with all of the built-in commands and plugins.
    pub fn new() -> Self {
        Self {
            info: ProgramInfo {
                name: "cutover".into(),
                version: env!("CARGO_PKG_VERSION").into(),
                description: "git push, and the new version is live with no request lost".into(),
            },
            default_database_url: None,
            auto_migrate: true,
            has_serve: true,
            has_migrate: true,
            extensions: vec![Arc::new(Core)],
            commands: Vec::new(),
        }
    }

    /// Sets the name that `--version`, `info` and the shell completions use. The default is
    /// `cutover`. The data folder and the `CUTOVER_*` environment variables keep their names.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.info.name = name.into();
        self
    }

    /// Sets the version that `--version` and `info` print. The default is this crate's version.
    pub fn version(mut self, version: impl Into<String>) -> Self {
        self.info.version = version.into();
        self
    }

    /// Sets the one-line description that `--help` and `info` print.
    pub fn description(mut self, description: impl Into<String>) -> Self {
        self.info.description = description.into();
        self
    }

    /// Sets the database to use when neither `--database-url` nor `CUTOVER_DATABASE_URL` is given.
    ///
    /// `url` is `sqlite:PATH`, `postgres://…`, or `memory`, which saves nothing. The default is
    /// SQLite in the data folder.
    pub fn store(self, url: impl Into<String>) -> Self {
        Self { default_database_url: Some(url.into()), ..self }
    }

    /// Sets whether `serve` applies pending database migrations when it starts. It does by default.
    ///
    /// With `false`, `serve` refuses to start until `migrate up` has applied them.
    pub fn auto_migrate(self, auto_migrate: bool) -> Self {
        Self { auto_migrate, ..self }
    }

    /// Removes the `serve` command, for a program that is only a client or a maintenance tool.
    ///
    /// `serve` is the default command, so the program then prints its help if no command is given.
    pub fn without_serve_command(self) -> Self {
        Self { has_serve: false, ..self }
    }

    /// Removes `migrate up`, `migrate down` and `migrate status`. `serve` still applies pending
    /// migrations, unless [`auto_migrate`](Self::auto_migrate) is off.
    pub fn without_migrate_commands(self) -> Self {
        Self { has_migrate: false, ..self }
    }

    /// Adds an extension. Extensions are registered in the order that they are added, after the
    /// built-in extension `core`.
    pub fn extension(mut self, extension: impl Extension + 'static) -> Self {
        self.extensions.push(Arc::new(extension));
        self
    }

    /// Adds a command that belongs to no extension. [`main`](Self::main) fails if another command
    /// has the same name.
    pub fn command(mut self, command: impl Command + 'static) -> Self {
        self.commands.push(Arc::new(command));
        self
    }

    /// Parses the process's arguments, runs the command that they name, and returns its exit code.
    /// An error is printed to standard error, and gives the exit code 1.
    ///
    /// Call this from a plain `fn main`, before any thread is started, and not under
    /// `#[tokio::main]`. It sets an environment variable and the allocator's options, and creates
    /// its own Tokio runtime. For `--help`, `--version` or invalid arguments, it exits the process.
    pub fn main(self) -> ExitCode {
        self.try_main().unwrap_or_else(|error| {
            output::print_error(&format!("{error:#}"));
            ExitCode::FAILURE
        })
    }

    fn try_main(&self) -> Result<ExitCode> {
        memory::disable_error_backtraces();
        let loaded = LoadedExtensions::load(&self.extensions, &self.commands)?;
        let matches = self.command_line(&loaded)?.get_matches();
        let (name, arguments) = matches.subcommand().unwrap_or(("serve", &matches));
        let serve_options = if self.has_serve && name == "serve" {
            Some(ServeOptions::from_arg_matches(arguments)?)
        } else {
            None
        };
        // Initializing libgit2 loads the system's certificates, which takes longer than all the
        // rest of most commands.
        let uses_git = matches!(
            (name, arguments.subcommand_name()),
            ("serve" | "notify", _) | ("pipeline", Some("run"))
        );
        if uses_git {
            let timeout = match &serve_options {
                Some(options) => options.git_timeout,
                None => serve::DEFAULT_GIT_TIMEOUT,
            };
            source::configure(timeout.0)?;
        }
        memory::limit_malloc_arenas();
        let runtime = tokio::runtime::Runtime::new()?;
        let code = runtime.block_on(self.dispatch(&matches, serve_options, loaded));
        // A fetch from an unresponsive server cannot be interrupted, and must not delay the exit.
        runtime.shutdown_background();
        code
    }

    fn command_line(&self, loaded: &LoadedExtensions) -> Result<clap::Command> {
        let mut line = clap::Command::new(&self.info.name);
        if self.has_serve {
            line = ServeCommand::augment_subcommands(line);
            line = line.next_help_heading("Options of `serve`, which is the default command");
            line = ServeOptions::augment_args(line);
        }
        line = cli::Command::augment_subcommands(line);
        line = MaintenanceCommand::augment_subcommands(line);
        if self.has_migrate {
            line = MigrateCommand::augment_subcommands(line);
        }
        for command in &loaded.commands {
            let name = command.name();
            ensure!(line.find_subcommand(name).is_none(), "there is already a command `{name}`");
            let arguments = Arg::new(CUSTOM_ARGUMENTS)
                .num_args(0..)
                .trailing_var_arg(true)
                .allow_hyphen_values(true);
            line = line.subcommand(clap::Command::new(name).about(command.about()).arg(arguments));
        }
        line = GlobalOptions::augment_args(line.next_help_heading("Global options"));
        Ok(line
            .version(&self.info.version)
            .about(&self.info.description)
            .long_about(None)
            .subcommand_required(!self.has_serve)
            .arg_required_else_help(!self.has_serve))
    }

    /// Runs the chosen command, which is `serve` if there are `serve_options`.
    async fn dispatch(
        &self,
        matches: &ArgMatches,
        serve_options: Option<ServeOptions>,
        loaded: LoadedExtensions,
    ) -> Result<ExitCode> {
        let global = GlobalOptions::from_arg_matches(matches)?;
        let home = Home {
            data: global.data_dir(),
            database_url: global.database_url.clone().or(self.default_database_url.clone()),
            secret_key: std::env::var("CUTOVER_SECRET_KEY").ok().filter(|key| !key.is_empty()),
        };
        if let Some(options) = serve_options {
            serve::serve(&home, options, self.auto_migrate, loaded).await?;
            return Ok(ExitCode::SUCCESS);
        }
        let (name, arguments) = matches.subcommand().context("no command was given")?;
        if let Some(command) = loaded.commands.iter().find(|command| command.name() == name) {
            let arguments = arguments.get_many::<String>(CUSTOM_ARGUMENTS).unwrap_or_default();
            command.run(Invocation { arguments: arguments.cloned().collect(), home }).await?;
        } else if MigrateCommand::has_subcommand(name) {
            MigrateCommand::from_arg_matches(matches)?.run(&home, &loaded.schema).await?;
        } else if MaintenanceCommand::has_subcommand(name) {
            let command = MaintenanceCommand::from_arg_matches(matches)?;
            let command_line = || self.command_line(&loaded);
            command.run(&self.info, command_line, &global, &home, &loaded).await?;
        } else {
            let command = cli::Command::from_arg_matches(matches)?;
            return cli::dispatch(&global, command, loaded.stages, loaded.plugins).await;
        }
        Ok(ExitCode::SUCCESS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Migration, Registry};

    fn load(program: &Cutover) -> Result<LoadedExtensions> {
        LoadedExtensions::load(&program.extensions, &[])
    }

    #[test]
    fn the_serve_and_migrate_commands_can_be_removed() {
        let has_commands = |program: Cutover| {
            let line = program.command_line(&load(&program).unwrap()).unwrap();
            line.clone().debug_assert();
            ["start", "migrate", "deploy"].map(|name| line.find_subcommand(name).is_some())
        };
        assert_eq!(has_commands(Cutover::new()), [true, true, true]);
        assert_eq!(
            has_commands(Cutover::new().without_serve_command().without_migrate_commands()),
            [false, false, true]
        );
    }

    struct Broken;

    impl Extension for Broken {
        fn name(&self) -> &'static str {
            "broken"
        }

        fn register(&self, registry: &mut Registry) {
            registry.migration(Migration {
                version: 1,
                name: "typo",
                up: "CRATE TABLE t",
                down: "",
            });
        }
    }

    #[tokio::test]
    async fn serve_does_not_start_with_a_migration_that_is_pending_or_fails() {
        crate::testing::capture_log();
        let dir = tempfile::tempdir().unwrap();
        let data = dir.path().to_str().unwrap();
        let file = dir.path().join("chosen.db");
        let serve_error = async |program: Cutover| {
            let program = program.store(format!("sqlite:{}", file.display()));
            let loaded = load(&program).unwrap();
            let line = ["cutover", "--data", data, "--listen", "127.0.0.1:0"];
            let matches = program.command_line(&loaded).unwrap().get_matches_from(line);
            let options = ServeOptions::from_arg_matches(&matches).ok();
            format!("{:#}", program.dispatch(&matches, options, loaded).await.unwrap_err())
        };
        let pending = serve_error(Cutover::new().auto_migrate(false)).await;
        assert!(pending.contains("1 pending migration(s)") && file.exists(), "{pending}");
        let failed = serve_error(Cutover::new().extension(Broken)).await;
        assert!(
            failed.contains("a migration of broken failed") && failed.contains("CRATE"),
            "{failed}"
        );
    }

    #[test]
    fn two_extensions_cannot_have_the_same_name() {
        let error = load(&Cutover::new().extension(Core)).err().unwrap().to_string();
        assert!(error.contains("two extensions are named `core`"), "{error}");
    }
}
