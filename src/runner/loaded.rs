//! Registers every extension, checks the names of their plugins, and merges the plugins.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use futures_util::FutureExt;

use super::extension::{Command, Extension, Registry};
use crate::control::ExtensionCheck;
use crate::deploy::Plugins;
use crate::model::names;
use crate::stages::Stages;
use crate::store::{self, Migration};
use crate::workers::{self, Worker};

/// The extension that has the built-in plugins.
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

/// What one extension has registered, as `cutover extensions` lists it.
pub struct ExtensionSummary {
    pub name: &'static str,
    /// Each kind of plugin, such as `stages`, with the names of the plugins of that kind.
    pub plugins: Vec<(&'static str, Vec<&'static str>)>,
}

impl ExtensionSummary {
    fn new(name: &'static str, registry: &Registry) -> Self {
        let Registry { stages, plugins, workers, migrations, commands } = registry;
        let plugins = vec![
            ("stages", stages.kinds().iter().map(|kind| kind.name).collect()),
            ("strategies", plugins.strategies.keys().copied().collect()),
            ("health_checks", plugins.health_checks.keys().copied().collect()),
            ("workers", workers.iter().map(|worker| worker.name()).collect()),
            ("migrations", migrations.iter().map(|migration| migration.name).collect()),
            ("commands", commands.iter().map(|command| command.name()).collect()),
        ];
        Self { name, plugins }
    }

    /// Adds the kind and name of the extension and of each plugin to `taken`. Fails if a name is
    /// invalid or is already taken.
    fn reserve_names(&self, taken: &mut HashSet<(&'static str, &'static str)>) -> Result<()> {
        let mut reserve = |kind: &'static str, name: &'static str| {
            names::name(name).map_err(|error| anyhow!("the extension {}: {error}", self.name))?;
            ensure!(taken.insert((kind, name)), "two {kind} are named `{name}`: rename one");
            Ok(())
        };
        reserve("extensions", self.name)?;
        for (kind, names) in self.plugins.iter().filter(|(kind, _)| *kind != "migrations") {
            for name in names {
                reserve(kind, name)?;
            }
        }
        Ok(())
    }
}

/// The plugins of all extensions together.
#[derive(Default)]
pub struct LoadedExtensions {
    pub stages: Stages,
    pub plugins: Plugins,
    pub workers: Vec<Arc<dyn Worker>>,
    /// Each extension's name, with its migrations.
    pub schema: Vec<(String, Vec<Migration>)>,
    pub commands: Vec<Arc<dyn Command>>,
    pub extension_checks: Vec<(&'static str, ExtensionCheck)>,
    pub summaries: Vec<ExtensionSummary>,
}

impl LoadedExtensions {
    /// Registers `extensions` in order. `commands` are those that belong to no extension.
    pub fn load(extensions: &[Arc<dyn Extension>], commands: &[Arc<dyn Command>]) -> Result<Self> {
        let mut loaded = Self { commands: commands.into(), ..Self::default() };
        let mut taken = HashSet::new();
        for extension in extensions {
            let name = extension.name();
            let mut registry = Registry::default();
            extension.register(&mut registry);
            let summary = ExtensionSummary::new(name, &registry);
            summary.reserve_names(&mut taken)?;

            let Registry { stages, plugins, workers, migrations, commands } = registry;
            loaded.stages.extend(stages);
            loaded.plugins.strategies.extend(plugins.strategies);
            loaded.plugins.health_checks.extend(plugins.health_checks);
            loaded.workers.extend(workers);
            loaded.schema.push((name.into(), migrations));
            loaded.commands.extend(commands);
            loaded.summaries.push(summary);
            loaded.extension_checks.push((name, extension_check(extension.clone())));
        }
        Ok(loaded)
    }
}

fn extension_check(extension: Arc<dyn Extension>) -> ExtensionCheck {
    Box::new(move |database| {
        let extension = extension.clone();
        async move { extension.health(database).await }.boxed()
    })
}
