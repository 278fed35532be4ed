//! The list of stages, and the plan that a run starts with.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use anyhow::{Result, anyhow};

use super::stage::Stage;
use super::{approve, build, clone, configure, drain, health, migrate, run, start, switch, upload};
use crate::deploy::Plugins;
use crate::model::Run;
use crate::pipeline::{self, Diagnostics, Kind, Pipeline, PluginNames};

/// The stages that are registered, whether built in or from an extension.
#[derive(Clone, Default)]
pub struct Stages(BTreeMap<&'static str, (Kind, Arc<dyn Stage>)>);

impl Stages {
    pub fn built_in() -> Self {
        let mut stages = Self::default();
        stages.register(clone::KIND, clone::Clone);
        stages.register(run::KIND, run::Run);
        stages.register(build::KIND, build::Build);
        stages.register(approve::KIND, approve::Approve);
        stages.register(upload::KIND, upload::Upload);
        stages.register(configure::KIND, configure::Configure);
        stages.register(migrate::KIND, migrate::Migrate);
        stages.register(start::KIND, start::Start);
        stages.register(health::KIND, health::Health);
        stages.register(switch::KIND, switch::Switch);
        stages.register(drain::KIND, drain::Drain);
        stages
    }

    /// Adds a stage, replacing any other of its name.
    pub fn register(&mut self, kind: Kind, stage: impl Stage + 'static) {
        self.0.insert(kind.name, (kind, Arc::new(stage)));
    }

    pub fn extend(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    pub fn get(&self, name: &str) -> Option<Arc<dyn Stage>> {
        self.0.get(name).map(|(_, stage)| stage.clone())
    }

    /// The stages' properties, ordered by name.
    pub fn kinds(&self) -> Vec<Kind> {
        self.0.values().map(|(kind, _)| *kind).collect()
    }

    /// All that a pipeline file can name: these stages, and the other plugins.
    pub fn plugin_names(&self, plugins: &Plugins) -> PluginNames {
        PluginNames {
            stages: self.kinds(),
            strategies: plugins.strategies.keys().copied().collect(),
            health_checks: plugins.health_checks.keys().copied().collect(),
        }
    }
}

/// What a pipeline file can name when no extension is loaded.
pub fn built_in_names() -> PluginNames {
    Stages::built_in().plugin_names(&Plugins::built_in())
}

/// The plan that a run starts with.
///
/// A run that has its artifact already gets the built-in stages that put an artifact live. Any
/// other run gets only `clone`, which replaces the plan with the commit's own pipeline.
pub fn initial_plan(run: &Run) -> Result<Pipeline> {
    static DEFAULT: LazyLock<Result<Pipeline, Diagnostics>> =
        LazyLock::new(|| pipeline::built_in("container", &built_in_names()));
    let pipeline = DEFAULT.as_ref().map_err(|errors| anyhow!("{errors}"))?.clone();
    let has_artifact = run.reuses_release() || run.request.image.is_some();
    Ok(if has_artifact { pipeline.for_ready_artifact(run.kind) } else { pipeline.root() })
}
