//! The strategies and health checks that are registered, whether built in or from an extension.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::probe::{self, HealthCheck};
use crate::strategy::{self, Strategy};

/// Strategies and health checks, by the names that pipelines use.
#[derive(Clone, Default)]
pub struct Plugins {
    pub strategies: BTreeMap<&'static str, Arc<dyn Strategy>>,
    pub health_checks: BTreeMap<&'static str, Arc<dyn HealthCheck>>,
}

impl Plugins {
    pub fn built_in() -> Self {
        Self { strategies: strategy::built_in().into(), health_checks: probe::built_in().into() }
    }

    /// The strategy of this name, or else a message that lists the known names.
    pub fn strategy(&self, name: &str) -> Result<&dyn Strategy, String> {
        self.strategies.get(name).map(Arc::as_ref).ok_or_else(|| {
            let known: Vec<_> = self.strategies.keys().copied().collect();
            format!("`{name}` is not one of {}", known.join(", "))
        })
    }
}
