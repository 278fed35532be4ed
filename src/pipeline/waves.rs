//! Expands a pipeline for a rollout, by repeating its rollout stages once for each wave.

use std::collections::HashSet;

use super::kinds::{WAVE_FIRST, WAVE_LAST};
use super::plan::{Pipeline, Step, WavePosition};

impl Pipeline {
    /// Repeats the stages from `start` to `drain` `count` times, each wave after the one before.
    /// From the second wave on, the copies are named `start#2` and so on. A stage that needed a
    /// repeated stage now needs its copy in the last wave. An expanded pipeline is left as it is.
    pub fn in_waves(mut self, count: usize) -> Self {
        let template = WaveTemplate::of(&self.steps);
        if self.steps.iter().any(|step| step.wave.is_some()) || template.steps.is_empty() {
            return self;
        }
        let mut before = Vec::new();
        let mut after = Vec::new();
        let mut names_after = HashSet::new();
        for mut step in self.steps.drain(..).filter(|step| !template.contains(&step.name)) {
            if step.needs.iter().any(|need| template.contains(need) || names_after.contains(need)) {
                for need in &mut step.needs {
                    *need = template.name_in_wave(need, count.saturating_sub(1));
                }
                names_after.insert(step.name.clone());
                after.push(step);
            } else {
                before.push(step);
            }
        }
        let waves = (0..count).flat_map(|index| {
            template.copy_for(WavePosition { index, is_last: index + 1 == count })
        });
        self.steps = before.into_iter().chain(waves).chain(after).collect();
        self
    }
}

/// The stages that every wave repeats, in order.
struct WaveTemplate {
    steps: Vec<Step>,
}

impl WaveTemplate {
    /// Selects the steps that lie on some path from `start` to `drain`, including those two.
    fn of(steps: &[Step]) -> Self {
        let mut from_first = HashSet::new();
        for step in steps {
            if step.uses == WAVE_FIRST || step.needs.iter().any(|need| from_first.contains(need)) {
                from_first.insert(&step.name);
            }
        }
        let mut up_to_last = HashSet::new();
        for step in steps.iter().rev() {
            if step.uses == WAVE_LAST || up_to_last.contains(&step.name) {
                up_to_last.insert(&step.name);
                up_to_last.extend(&step.needs);
            }
        }
        let is_between =
            |step: &&Step| from_first.contains(&step.name) && up_to_last.contains(&step.name);
        Self { steps: steps.iter().filter(is_between).cloned().collect() }
    }

    fn contains(&self, name: &str) -> bool {
        self.steps.iter().any(|step| step.name == name)
    }

    /// The name of the stage `name` in wave `index`. A stage that is not repeated keeps its name.
    fn name_in_wave(&self, name: &str, index: usize) -> String {
        if index > 0 && self.contains(name) { format!("{name}#{}", index + 1) } else { name.into() }
    }

    /// Copies the stages for one wave. Only the first wave keeps its needs of other stages. Each
    /// later wave starts after the end of the wave before it.
    fn copy_for(&self, wave: WavePosition) -> Vec<Step> {
        let index = wave.index;
        let mut copies = Vec::new();
        for step in &self.steps {
            let mut needs: Vec<_> = step
                .needs
                .iter()
                .filter(|need| index == 0 || self.contains(need))
                .map(|need| self.name_in_wave(need, index))
                .collect();
            if index > 0
                && step.uses == WAVE_FIRST
                && let Some(last) = self.steps.last()
            {
                needs.push(self.name_in_wave(&last.name, index - 1));
            }
            let name = self.name_in_wave(&step.name, index);
            copies.push(Step { name, needs, wave: Some(wave), ..step.clone() });
        }
        copies
    }
}
