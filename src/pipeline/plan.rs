//! A compiled pipeline, and the subset of its stages that each kind of run uses.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::kinds::Scope;
use super::spec::StageSpec;
use super::when::{Conditions, Status, WhenContext};
use crate::model::{RunKind, Service, Triggers};

/// A compiled pipeline. A run's journal stores one as the run's plan, so the field names here and
/// in [`Step`] are part of the stored format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pipeline {
    /// The stages, sorted so that each comes after all of its needs.
    pub steps: Vec<Step>,
    pub service: Service,
    /// The conditions for the whole run.
    pub when: Conditions,
    pub triggers: Triggers,
    /// How many stages can run at once.
    pub parallel: usize,
}

/// A stage as a node of the graph.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub name: String,
    /// The name of the stage's kind.
    pub uses: String,
    pub scope: Scope,
    /// Every stage that this one waits for directly, whether the order is declared or implied.
    pub needs: Vec<String>,
    /// Whether the repository's file added this stage, as opposed to inheriting it.
    pub added: bool,
    pub spec: StageSpec,
    /// The reason why this run skips the stage, if it does.
    pub skip: Option<String>,
    /// The wave that the stage belongs to. [`Pipeline::in_waves`] sets this on the stages that it
    /// repeats.
    pub wave: Option<WavePosition>,
}

/// The position of a wave in its rollout.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct WavePosition {
    pub index: usize,
    pub is_last: bool,
}

impl Step {
    /// Whether the stage's `when.status` is `failure` or `always`.
    pub fn runs_after_failure(&self) -> bool {
        self.spec.when.status.is_some_and(|status| status != Status::Success)
    }
}

impl Pipeline {
    /// Keeps only the stages that build and test. A stage that waits for approval or touches a
    /// server is removed, with every stage that depends on it.
    pub fn for_check(mut self) -> Self {
        let mut kept = HashSet::new();
        self.steps.retain(|step| {
            let is_kept =
                step.scope == Scope::Source && step.needs.iter().all(|need| kept.contains(need));
            if is_kept {
                kept.insert(step.name.clone());
            }
            is_kept
        });
        self
    }

    /// Keeps only the first stage, `clone`. The rest of a run's graph is not known until that stage
    /// has read the commit's pipeline file.
    pub fn root(mut self) -> Self {
        self.steps.truncate(1);
        self
    }

    /// Whether this is the plan from [`Self::root`], which the commit's own has yet to replace.
    pub fn is_root_only(&self) -> bool {
        self.steps.len() == 1
    }

    /// Keeps only the stages that deploy an existing artifact. A stage that needed a removed stage
    /// inherits its needs.
    pub fn for_ready_artifact(mut self, kind: RunKind) -> Self {
        let mut needs_of_removed = HashMap::<String, Vec<String>>::new();
        self.steps.retain_mut(|step| {
            let resolve = |need: String| needs_of_removed.get(&need).cloned().unwrap_or(vec![need]);
            step.needs = step.needs.drain(..).flat_map(resolve).collect();
            let is_kept = step.scope == Scope::Server
                || (step.scope == Scope::Data && kind == RunKind::Deploy);
            if !is_kept {
                needs_of_removed.insert(step.name.clone(), step.needs.clone());
            }
            is_kept
        });
        self
    }

    /// Whether any condition in the pipeline depends on which paths changed.
    pub fn filters_paths(&self) -> bool {
        let stages = self.steps.iter().map(|step| &step.spec.when.conditions);
        stages.chain([&self.when]).any(|conditions| !conditions.paths.0.is_empty())
    }

    /// Sets [`Step::skip`] on each stage whose conditions do not match, and clears it on the rest.
    pub fn mark_skipped(&mut self, context: &WhenContext) {
        for step in &mut self.steps {
            step.skip = step.spec.when.conditions.unmet(context);
        }
    }
}
