//! A checked pipeline, and the parts of it that each kind of run takes.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::kinds::Scope;
use super::spec::StageSpec;
use super::when::{Circumstances, Conditions};
use crate::model::{RunKind, Service, Triggers};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pipeline {
    /// Each after all of its needs.
    pub steps: Vec<Step>,
    pub service: Service,
    pub when: Conditions,
    pub triggers: Triggers,
    pub parallel: usize,
}

/// A stage in its place in the graph.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub name: String,
    pub uses: String,
    pub scope: Scope,
    /// Every stage that it waits for directly, however that was declared.
    pub needs: Vec<String>,
    pub added: bool,
    pub spec: StageSpec,
    /// Why this run does not want it.
    pub skip: Option<String>,
}

impl Pipeline {
    /// Only the stages that build and test: none that touches a server, or follows one that does.
    pub fn for_check(mut self) -> Self {
        let mut kept = HashSet::new();
        self.steps.retain(|step| {
            let harmless =
                step.scope == Scope::Source && step.needs.iter().all(|need| kept.contains(need));
            harmless && kept.insert(step.name.clone())
        });
        self
    }

    /// Only the root, which is all that is known of a graph until the commit is there.
    pub fn root(mut self) -> Self {
        self.steps.truncate(1);
        self
    }

    /// Only the stages that put an artifact that already exists live.
    pub fn for_ready_artifact(mut self, kind: RunKind) -> Self {
        let mut dropped = HashMap::<String, Vec<String>>::new();
        self.steps.retain_mut(|step| {
            let stand_ins = |need: String| dropped.get(&need).cloned().unwrap_or(vec![need]);
            step.needs = step.needs.drain(..).flat_map(stand_ins).collect();
            let kept = step.scope == Scope::Server
                || (step.scope == Scope::Data && kind != RunKind::Rollback);
            if !kept {
                dropped.insert(step.name.clone(), step.needs.clone());
            }
            kept
        });
        self
    }

    /// Whether anything in the file depends on which paths changed.
    pub fn filters_paths(&self) -> bool {
        let stages = self.steps.iter().map(|step| &step.spec.when.conditions);
        stages.chain([&self.when]).any(|conditions| !conditions.paths.0.is_empty())
    }

    /// Marks the stages whose `when` does not hold.
    pub fn judge(&mut self, now: &Circumstances) {
        for step in &mut self.steps {
            step.skip = step.spec.when.conditions.unmet(now);
        }
    }
}
