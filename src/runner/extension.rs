//! How parts get into the program. Cutover's own come in by the same door.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use async_trait::async_trait;
use futures_util::FutureExt;

use crate::control::ExtensionCheck;
use crate::deploy::Plugins;
use crate::deploy::probe::HealthCheck;
use crate::install::Home;
use crate::model::names;
use crate::pipeline::Kind;
use crate::stages::{Stage, Stages};
use crate::store::{self, Database, Migration};
use crate::strategy::Strategy;
use crate::workers::{self, Worker};

/// A set of additions to Cutover.
#[async_trait]
pub trait Extension: Send + Sync {
    /// Lower-case letters, digits and hyphens. Its migrations are recorded under it, so it must not change.
    fn name(&self) -> &'static str;

    fn register(&self, registry: &mut Registry);

    /// Its line in `cutover health`.
    async fn health(&self, _: Database) -> Result<()> {
        Ok(())
    }
}

/// What one extension adds.
#[derive(Default)]
pub struct Registry {
    stages: Stages,
    plugins: Plugins,
    workers: Vec<Arc<dyn Worker>>,
    migrations: Vec<Migration>,
    commands: Vec<Arc<dyn Command>>,
}

impl Registry {
    /// For `uses: NAME` in a pipeline.
    pub fn stage(&mut self, name: &'static str, stage: impl Stage + 'static) {
        self.stages.register(Kind::of_extension(name), stage);
    }

    /// For `service.strategy`.
    pub fn strategy(&mut self, name: &'static str, strategy: impl Strategy + 'static) {
        self.plugins.strategies.insert(name, Arc::new(strategy));
    }

    /// For `service.health.kind`.
    pub fn health_check(&mut self, name: &'static str, check: impl HealthCheck + 'static) {
        self.plugins.health_checks.insert(name, Arc::new(check));
    }

    pub fn worker(&mut self, worker: impl Worker + 'static) {
        self.workers.push(Arc::new(worker));
    }

    pub fn migration(&mut self, migration: Migration) {
        self.migrations.push(migration);
    }

    pub fn command(&mut self, command: impl Command + 'static) {
        self.commands.push(Arc::new(command));
    }

    /// Each kind of part, with the names that it has.
    fn contents(&self) -> Vec<(&'static str, Vec<&'static str>)> {
        let Self { stages, plugins, workers, migrations, commands } = self;
        vec![
            ("stages", stages.kinds().iter().map(|kind| kind.name).collect()),
            ("strategies", plugins.strategies.keys().copied().collect()),
            ("health_checks", plugins.health_checks.keys().copied().collect()),
            ("workers", workers.iter().map(|worker| worker.name()).collect()),
            ("migrations", migrations.iter().map(|migration| migration.name).collect()),
            ("commands", commands.iter().map(|command| command.name()).collect()),
        ]
    }
}

/// A command of the program's own.
#[async_trait]
pub trait Command: Send + Sync {
    fn name(&self) -> &'static str;

    /// Its line in `--help`.
    fn about(&self) -> &'static str;

    async fn run(&self, invocation: Invocation) -> Result<()>;
}

/// What a [`Command`] is given.
pub struct Invocation {
    pub(super) arguments: Vec<String>,

    pub(super) home: Home,
}

impl Invocation {
    /// All that follows the command's name.
    pub fn arguments(&self) -> &[String] {
        &self.arguments
    }

    /// It can be used while Cutover serves.
    pub async fn database(&self) -> Result<Database> {
        self.home.open_store_unlocked().await.map(Database)
    }
}

pub struct Core;

impl Extension for Core {
    fn name(&self) -> &'static str {
        store::CORE
    }

    fn register(&self, registry: &mut Registry) {
        registry.stages = Stages::built_in();
        registry.plugins = Plugins::built_in();
        registry.workers = workers::built_in();
        registry.migrations = store::MIGRATIONS.into();
    }
}

/// All extensions' parts together.
#[derive(Default)]
pub struct Loaded {
    pub stages: Stages,
    pub plugins: Plugins,
    pub workers: Vec<Arc<dyn Worker>>,
    pub schema: Vec<(String, Vec<Migration>)>,
    pub commands: Vec<Arc<dyn Command>>,
    pub extension_checks: Vec<(&'static str, ExtensionCheck)>,
    pub contents: Vec<(&'static str, Contents)>,
}

pub type Contents = Vec<(&'static str, Vec<&'static str>)>;

impl Loaded {
    pub fn from(extensions: &[Arc<dyn Extension>], commands: &[Arc<dyn Command>]) -> Result<Self> {
        let (mut loaded, mut taken) =
            (Self { commands: commands.into(), ..Self::default() }, HashSet::new());
        for extension in extensions {
            let (name, mut registry) = (extension.name(), Registry::default());
            extension.register(&mut registry);
            let contents = registry.contents();
            let named = contents
                .iter()
                .filter(|(kind, _)| *kind != "migrations")
                .flat_map(|(kind, plugins)| plugins.iter().map(|part| (*kind, *part)));
            for (kind, part) in [("extensions", name)].into_iter().chain(named) {
                names::name(part).map_err(|mistake| anyhow!("the extension {name}: {mistake}"))?;
                ensure!(taken.insert((kind, part)), "among the {kind}, `{part}` is there twice");
            }
            let Registry { stages, plugins, workers, migrations, commands } = registry;
            loaded.stages.extend(stages);
            loaded.plugins.strategies.extend(plugins.strategies);
            loaded.plugins.health_checks.extend(plugins.health_checks);
            loaded.workers.extend(workers);
            loaded.schema.push((name.into(), migrations));
            loaded.commands.extend(commands);
            loaded.contents.push((name, contents));
            let extension = extension.clone();
            let vital = move |database| {
                let extension = extension.clone();
                async move { extension.health(database).await }.boxed()
            };
            loaded.extension_checks.push((name, Box::new(vital)));
        }
        Ok(loaded)
    }
}
