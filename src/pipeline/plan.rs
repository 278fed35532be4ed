//! A checked pipeline, and the parts of it that each kind of run takes.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::kinds::{Scope, WAVE};
use super::spec::StageSpec;
use super::when::{Conditions, Status, WhenContext};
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
    /// Set for the stages that are repeated for each wave, once the waves are known.
    pub wave: Option<WavePlace>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct WavePlace {
    pub index: usize,
    pub is_last: bool,
}

impl Step {
    pub fn runs_after_failure(&self) -> bool {
        self.spec.when.status.is_some_and(|status| status != Status::Success)
    }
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
                || (step.scope == Scope::Data && kind == RunKind::Deploy);
            if !kept {
                dropped.insert(step.name.clone(), step.needs.clone());
            }
            kept
        });
        self
    }

    /// Repeats the stages from `start` to `drain`, each wave after the one before. From the second
    /// on they are named `start#2` and so on. What followed any of them follows the last wave's.
    pub fn in_waves(mut self, count: usize) -> Self {
        let body = self.wave_body();
        if self.steps.iter().any(|step| step.wave.is_some()) || body.is_empty() {
            return self;
        }
        let is_inside = |name: &String| body.iter().any(|step| step.name == *name);
        let name_in = |name: &String, index: usize| match index {
            1.. if is_inside(name) => format!("{name}#{}", index + 1),
            _ => name.clone(),
        };
        let end = &body[body.len() - 1].name;
        let copy = |index: usize, step: &Step| {
            let needs = step
                .needs
                .iter()
                .filter(|need| index == 0 || is_inside(need))
                .map(|need| name_in(need, index));
            let after = index
                .checked_sub(1)
                .filter(|_| step.uses == WAVE.0)
                .map(|earlier| name_in(end, earlier));
            let wave = Some(WavePlace { index, is_last: index + 1 == count });
            Step {
                name: name_in(&step.name, index),
                needs: needs.chain(after).collect(),
                wave,
                ..step.clone()
            }
        };
        let mut waits = HashSet::<String>::new();
        let (mut later, earlier): (Vec<_>, Vec<_>) =
            self.steps.drain(..).filter(|step| !is_inside(&step.name)).partition(|step| {
                step.needs.iter().any(|need| is_inside(need) || waits.contains(need))
                    && waits.insert(step.name.clone())
            });
        later
            .iter_mut()
            .flat_map(|step| &mut step.needs)
            .for_each(|need| *need = name_in(need, count.saturating_sub(1)));
        let waves = (0..count).flat_map(|index| body.iter().map(move |step| copy(index, step)));
        self.steps = earlier.into_iter().chain(waves).chain(later).collect();
        self
    }

    /// The steps on some path from the first stage of a wave to its last.
    fn wave_body(&self) -> Vec<Step> {
        let (mut after, mut before) = (HashSet::new(), HashSet::new());
        for step in &self.steps {
            if step.uses == WAVE.0 || step.needs.iter().any(|need| after.contains(need)) {
                after.insert(&step.name);
            }
        }
        for step in self.steps.iter().rev() {
            if step.uses == WAVE.1 || before.contains(&step.name) {
                before.extend(step.needs.iter().chain([&step.name]));
            }
        }
        self.steps
            .iter()
            .filter(|step| after.contains(&step.name) && before.contains(&step.name))
            .cloned()
            .collect()
    }

    /// Whether anything in the file depends on which paths changed.
    pub fn filters_paths(&self) -> bool {
        let stages = self.steps.iter().map(|step| &step.spec.when.conditions);
        stages.chain([&self.when]).any(|conditions| !conditions.paths.0.is_empty())
    }

    /// Marks the stages whose `when` does not hold.
    pub fn mark_skipped(&mut self, now: &WhenContext) {
        for step in &mut self.steps {
            step.skip = step.spec.when.conditions.unmet(now);
        }
    }
}
