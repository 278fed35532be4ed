//! The API for adding plugins and commands to the program.

use std::sync::Arc;

use anyhow::Result;
use async_trait::async_trait;

use crate::deploy::Plugins;
use crate::deploy::probe::HealthCheck;
use crate::install::Home;
use crate::pipeline::Kind;
use crate::stages::{Stage, Stages};
use crate::store::{Database, Migration};
use crate::strategy::Strategy;
use crate::workers::Worker;

/// A named set of plugins: stages, strategies, health checks, background workers, database
/// migrations and commands.
///
/// Add an extension with [`Cutover::extension`](super::Cutover::extension). The built-in plugins
/// are the extension `core`, and `cutover extensions` lists them all. An implementation that
/// overrides [`health`](Self::health) needs the [`async_trait`](macro@async_trait) attribute.
///
/// ```no_run
/// use cutover::{Cutover, Extension, Migration, Registry};
///
/// struct Notes;
///
/// impl Extension for Notes {
///     fn name(&self) -> &'static str {
///         "notes"
///     }
///
///     fn register(&self, registry: &mut Registry) {
///         registry.migration(Migration {
///             version: 1,
///             name: "create-notes",
///             up: "CREATE TABLE notes (run TEXT PRIMARY KEY, note TEXT NOT NULL)",
///             down: "DROP TABLE notes",
///         });
///     }
/// }
///
/// fn main() -> std::process::ExitCode {
///     Cutover::new().extension(Notes).main()
/// }
/// ```
#[async_trait]
pub trait Extension: Send + Sync {
    /// Returns the extension's unique name: up to 40 lower-case letters, digits and inner hyphens.
    ///
    /// The database records the extension's migrations under this name, so it must never change.
    fn name(&self) -> &'static str;

    /// Adds the extension's plugins to `registry`.
    ///
    /// This is called once each time that the program starts, for every command, `--help` included.
    /// It runs before the Tokio runtime exists, so it should do no I/O and must start no thread.
    fn register(&self, registry: &mut Registry);

    /// Checks that the extension is working. `serve` calls this for `cutover health`, which shows
    /// an error as a failed check. The default always passes.
    async fn health(&self, _: Database) -> Result<()> {
        Ok(())
    }
}

/// Collects the plugins of one extension, in [`Extension::register`].
///
/// A plugin's name has up to 40 lower-case letters, digits and inner hyphens. The program refuses
/// to start if a name is invalid, or if another extension has a plugin of the same kind and name,
/// so a built-in plugin cannot be replaced. The names of migrations are exempt from these rules.
#[derive(Default)]
pub struct Registry {
    pub(super) stages: Stages,
    pub(super) plugins: Plugins,
    pub(super) workers: Vec<Arc<dyn Worker>>,
    pub(super) migrations: Vec<Migration>,
    pub(super) commands: Vec<Arc<dyn Command>>,
}

impl Registry {
    /// Adds a stage, which a pipeline file selects with `uses: NAME` and configures with `with:`.
    ///
    /// The stage runs in Cutover's process. Any tenant can use it, in checks as well as in deploys,
    /// so treat its options and its checkout as untrusted input.
    pub fn stage(&mut self, name: &'static str, stage: impl Stage + 'static) {
        self.stages.register(Kind::of_extension(name), stage);
    }

    /// Adds a rollout strategy, which `service.strategy: NAME` or `--strategy NAME` selects.
    pub fn strategy(&mut self, name: &'static str, strategy: impl Strategy + 'static) {
        self.plugins.strategies.insert(name, Arc::new(strategy));
    }

    /// Adds a kind of health check for instances, which `service.health.kind: NAME` selects.
    pub fn health_check(&mut self, name: &'static str, check: impl HealthCheck + 'static) {
        self.plugins.health_checks.insert(name, Arc::new(check));
    }

    /// Adds a background worker, which `serve` runs at the worker's interval. `serve --interval`
    /// can override that interval. With several nodes, only the leader runs the worker.
    pub fn worker(&mut self, worker: impl Worker + 'static) {
        self.workers.push(Arc::new(worker));
    }

    /// Adds a database migration, which `serve` or `migrate up` applies. Each extension numbers its
    /// migrations separately.
    ///
    /// Backups include the tables that it creates. Give them only `TEXT` and `BIGINT` columns: a
    /// value of any other type makes `backup` and `db copy` fail.
    pub fn migration(&mut self, migration: Migration) {
        self.migrations.push(migration);
    }

    /// Adds a command to the command line.
    pub fn command(&mut self, command: impl Command + 'static) {
        self.commands.push(Arc::new(command));
    }
}

/// A custom command, which the user runs as `PROGRAM NAME [ARGUMENTS]…`.
///
/// Add it with [`Registry::command`] or [`Cutover::command`](super::Cutover::command). An
/// implementation needs the [`async_trait`](macro@async_trait) attribute.
#[async_trait]
pub trait Command: Send + Sync {
    /// Returns the name that the user types. It must differ from every other command's name.
    fn name(&self) -> &'static str;

    /// Returns the command's one-line description for `--help`.
    fn about(&self) -> &'static str;

    /// Runs the command, in the process that the user started and not in `serve`. An error is
    /// printed to standard error, and gives the exit code 1.
    async fn run(&self, invocation: Invocation) -> Result<()>;
}

/// The arguments and the database access that a [`Command`] gets when it runs.
pub struct Invocation {
    pub(super) arguments: Vec<String>,
    pub(super) home: Home,
}

impl Invocation {
    /// Returns the arguments that follow the command's name, for the command to parse itself.
    pub fn arguments(&self) -> &[String] {
        &self.arguments
    }

    /// Opens the database that `--data` and `--database-url` select. This works while `serve` is
    /// running.
    ///
    /// It applies no migrations, so an extension's tables exist only after `serve` or `migrate up`
    /// has run.
    pub async fn database(&self) -> Result<Database> {
        self.home.open_store_unlocked().await.map(Database)
    }
}
