//! The stages, strategies and health checks that pipelines can name.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{
    Stage, approve, build, clone, configure, drain, health, migrate, run, start, switch, upload,
};
use crate::deploy::probe;
use crate::deploy::probe::HealthCheck;
use crate::pipeline::PluginNames;
use crate::strategy::{self, Strategy};

#[derive(Clone, Default)]
pub struct Plugins {
    pub stages: BTreeMap<&'static str, Arc<dyn Stage>>,
    pub strategies: BTreeMap<&'static str, Arc<dyn Strategy>>,
    pub health_checks: BTreeMap<&'static str, Arc<dyn HealthCheck>>,
}

impl Plugins {
    pub fn built_in() -> Self {
        let stages: [(_, Arc<dyn Stage>); _] = [
            ("clone", Arc::new(clone::Clone)),
            ("build", Arc::new(build::Build)),
            ("upload", Arc::new(upload::Upload)),
            ("configure", Arc::new(configure::Configure)),
            ("migrate", Arc::new(migrate::Migrate)),
            ("start", Arc::new(start::Start)),
            ("health", Arc::new(health::Health)),
            ("switch", Arc::new(switch::Switch)),
            ("drain", Arc::new(drain::Drain)),
            ("run", Arc::new(run::Run)),
            ("approve", Arc::new(approve::Approve)),
        ];
        Self {
            stages: stages.into(),
            strategies: strategy::built_in().into(),
            health_checks: probe::built_in().into(),
        }
    }

    pub fn strategy(&self, name: &str) -> Result<&dyn Strategy, String> {
        let unknown =
            || format!("`{name}` is not one of {}", self.plugin_names().strategies.join(", "));
        self.strategies.get(name).map(|strategy| &**strategy).ok_or_else(unknown)
    }

    pub fn plugin_names(&self) -> PluginNames {
        PluginNames {
            stages: self.stages.keys().copied().collect(),
            strategies: self.strategies.keys().copied().collect(),
            health_checks: self.health_checks.keys().copied().collect(),
        }
    }
}
