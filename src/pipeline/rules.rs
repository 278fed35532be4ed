//! Links declared stages into a graph, and checks that the graph is safe to run.

use super::diagnostics::Diagnostic;
use super::graph::Graph;
use super::kinds::{self, Kind, PluginNames, Scope};
use super::plan::Step;
use super::spec::StageSpec;
use super::when::Status;
use super::yaml::Node;

/// A stage after merging.
pub struct Declared {
    pub name: String,
    pub spec: StageSpec,
    /// The keys that the repository's own file sets on it.
    pub keys: Vec<String>,
    pub added: bool,
    pub removed: bool,
}

/// The stages in an order in which each comes after its needs.
pub fn check(
    stages: &[Declared],
    plugin_names: &PluginNames,
    root: &Node,
    found: &mut Vec<Diagnostic>,
) -> Vec<Step> {
    let graph = Graph::new(stages.len());
    let mut rules = Rules { stages, kinds: Vec::new(), graph, root, found };
    rules.kinds = (0..stages.len()).map(|stage| rules.kind(stage, plugin_names)).collect();
    rules.link_declared();
    if rules.is_acyclic() {
        rules.link_implied();
        (0..stages.len()).for_each(|stage| rules.check_place(stage));
    }
    let step = |index: usize| {
        let (stage, kind) = (&stages[index], rules.kinds[index]?);
        Some(Step {
            name: stage.name.clone(),
            uses: stage.spec.uses.clone().unwrap_or(kinds::RUN.into()),
            scope: kind.scope,
            needs: rules.graph.needs(index).iter().map(|&need| stages[need].name.clone()).collect(),
            added: stage.added,
            spec: stage.spec.clone(),
            skip: None,
            wave: None,
        })
    };
    rules.graph.sort().0.into_iter().filter_map(step).collect()
}

struct Rules<'a> {
    stages: &'a [Declared],
    /// `None` for a stage that is removed, or whose kind is a mistake.
    kinds: Vec<Option<Kind>>,
    graph: Graph,
    root: &'a Node,
    found: &'a mut Vec<Diagnostic>,
}

impl Rules<'_> {
    /// Reports `mistake` at `path` inside the first of `stages` that the file mentions.
    fn report(&mut self, mistake: Diagnostic, stages: &[usize], path: &[&str]) {
        let anywhere = self.root.locate(&["stages"]);
        let place = |&stage: &usize| {
            self.root.locate(&[&["stages", &self.stages[stage].name], path].concat())
        };
        let place = stages.iter().map(place).find(|place| *place != anywhere).flatten();
        self.found.push(mistake.at(place.or(anywhere)));
    }

    fn of_kind(&self, name: &str) -> Option<usize> {
        self.kinds.iter().position(|kind| kind.is_some_and(|kind| kind.name == name))
    }

    fn kind(&mut self, index: usize, plugin_names: &PluginNames) -> Option<Kind> {
        let Declared { name, spec, keys, .. } =
            self.stages.get(index).filter(|stage| !stage.removed)?;
        let uses = spec.uses.as_deref().unwrap_or(kinds::RUN);
        let Some(kind) = plugin_names.kind(uses) else {
            let mistake = Diagnostic::error(format!("unknown kind of stage `{uses}`"));
            let known = plugin_names.stages.iter().map(|kind| kind.name);
            self.report(mistake.suggest(uses, known), &[index], &["uses", uses]);
            return None;
        };
        if kind.name == kinds::RUN && spec.run.is_none() {
            let mistake = Diagnostic::error(format!("stage `{name}` has neither `run` nor `uses`"));
            self.report(mistake.help("give it a command, as in `run: ./test.sh`"), &[index], &[]);
            return None;
        }
        for key in keys.iter().map(String::as_str) {
            if !kind.keys.contains(&key) && !matches!(key, "uses" | "needs" | "before") {
                let help = match kind.wrong_keys.iter().find(|(wrong, _)| *wrong == key) {
                    Some((_, advice)) => (*advice).into(),
                    None if key == "run" => "give your own stage another name".into(),
                    None => format!(
                        "it takes: {}",
                        [&["needs", "before"], kind.keys].concat().join(", ")
                    ),
                };
                let mistake = Diagnostic::error(format!("a `{uses}` stage takes no `{key}`"));
                self.report(mistake.help(help), &[index], &[key]);
            }
        }
        if kind.name != kinds::RUN && spec.when.status.is_some() {
            let mistake = Diagnostic::error("only a `run` stage takes `when.status`");
            self.report(mistake, &[index], &["when", "status"]);
        }
        Some(kind)
    }

    fn link_declared(&mut self) {
        let stages = self.stages;
        for (index, stage) in stages.iter().enumerate() {
            for (key, names) in [("needs", &stage.spec.needs), ("before", &stage.spec.before)] {
                for name in names {
                    match stages.iter().position(|other| other.name == *name) {
                        Some(other) if key == "needs" => self.graph.link(index, other),
                        Some(other) => self.graph.link(other, index),
                        None => {
                            let others = stages.iter().filter(|other| other.name != stage.name);
                            let mistake = Diagnostic::error(format!("unknown stage `{name}`"))
                                .suggest(name, others.map(|other| other.name.as_str()));
                            self.report(mistake, &[index], &[key, name]);
                        }
                    }
                }
            }
        }
        (0..stages.len())
            .filter(|&index| stages[index].removed)
            .for_each(|index| self.graph.bypass(index));
    }

    fn is_acyclic(&mut self) -> bool {
        let (_, cycles) = self.graph.sort();
        for cycle in &cycles {
            let names: Vec<_> =
                cycle.iter().chain(cycle.first()).map(|&at| &*self.stages[at].name).collect();
            let mistake =
                Diagnostic::error(format!("the stages form a cycle: {}", names.join(" -> ")));
            let help = "each waits for the next: remove one of those `needs` or `before`";
            self.report(mistake.help(help), cycle, &[]);
        }
        cycles.is_empty()
    }

    /// Makes `later` wait for `earlier`, unless it does already. Fails if that would be a cycle.
    fn order(&mut self, earlier: usize, later: usize) -> bool {
        let possible = !self.graph.follows(earlier, later);
        if possible && earlier != later && !self.graph.follows(later, earlier) {
            self.graph.link(later, earlier);
        }
        possible
    }

    fn link_implied(&mut self) {
        let stages = self.stages;
        let Some(root) = stages.iter().position(|stage| stage.name == kinds::ROOT) else { return };
        if self.of_kind(kinds::ROOT) != Some(root) || !self.graph.needs(root).is_empty() {
            let mistake = Diagnostic::error("`clone` must be the first stage, and use `clone`");
            let culprits = [&[root], self.graph.needs(root)].concat();
            self.report(
                mistake.help("the pipeline file is read from its checkout"),
                &culprits,
                &[],
            );
        }
        for (index, Declared { name, spec, .. }) in stages.iter().enumerate() {
            let Some(kind) = self.kinds[index] else { continue };
            if kind.name == kinds::RUN
                && spec.image.is_none()
                && !self.of_kind(kinds::BUILD).is_some_and(|build| self.order(build, index))
            {
                let message =
                    format!("`{name}` runs in the built image, but no build comes before it");
                let mistake = Diagnostic::error(message).help("name an image for it with `image:`");
                self.report(mistake, &[index], &[]);
            }
            if kind.scope == Scope::Gate
                && self.of_kind(kinds::CLAIMS_SLOT).is_some_and(|claim| !self.order(index, claim))
            {
                let mistake = Diagnostic::error(format!(
                    "`{name}` must come before `{}`",
                    kinds::CLAIMS_SLOT
                ));
                let help = "a run gives up its server while it waits, so it can hold no slot there";
                self.report(mistake.help(help), &[index], &[]);
            }
        }
        // A user's `needs` replaces the inherited one, so an order that must hold is restored here.
        for kind in self.kinds.clone().into_iter().flatten() {
            if let Some(earlier) = self.of_kind(kind.name)
                && let Some(later) = kind.precedes.and_then(|later| self.of_kind(later))
            {
                self.order(earlier, later);
            }
        }
        for index in self.graph.sort().0 {
            self.order(root, index);
        }
    }

    fn check_place(&mut self, index: usize) {
        let stages = self.stages;
        let (Declared { name, spec, .. }, Some(kind)) = (&stages[index], self.kinds[index]) else {
            return;
        };
        // A stage that was removed is the likeliest cause of its kind being missed.
        let culprits = |missed: &str| {
            let uses = |other: &Declared| other.spec.uses.as_deref() == Some(missed);
            [index].into_iter().chain(stages.iter().position(uses)).collect::<Vec<_>>()
        };
        if !kind.repeats && self.of_kind(kind.name) != Some(index) {
            let mistake = Diagnostic::error(format!("only one stage can use `{}`", kind.name));
            self.report(mistake, &[index], &["uses"]);
        }
        if let Some((earlier, why)) = kind.follows
            && !self.of_kind(earlier).is_some_and(|earlier| self.graph.follows(index, earlier))
        {
            let mistake = Diagnostic::error(format!("`{name}` must come after `{earlier}`: {why}"));
            let help = format!("keep a `{earlier}` stage, and have `{name}` need it");
            self.report(mistake.help(help), &culprits(earlier), &[]);
        }
        if let Some((later, why)) = kind.leads_to.filter(|(later, _)| self.of_kind(later).is_none())
        {
            let mistake = Diagnostic::error(format!("`{name}` has no `{later}` after it: {why}"));
            self.report(mistake.help(format!("keep a `{later}` stage")), &culprits(later), &[]);
        }
        if spec.when.status.is_some_and(|status| status != Status::Success) {
            return;
        }
        let on_failure = |&other: &usize| {
            stages[other].spec.when.status == Some(Status::Failure)
                && self.graph.follows(index, other)
        };
        if let Some(handler) = (0..stages.len()).find(on_failure) {
            let message = format!(
                "`{name}` waits for `{}`, which runs only on failure",
                stages[handler].name
            );
            self.report(Diagnostic::error(message), &[handler], &["when", "status"]);
        }
        let unordered =
            |switch| !self.graph.follows(switch, index) && !self.graph.follows(index, switch);
        if kind.scope == Scope::Source
            && kind.repeats
            && !spec.allow_failure
            && self.of_kind(kinds::SWITCH).is_some_and(unordered)
        {
            let doubt = Diagnostic::warning(format!("a deploy does not wait for `{name}`"));
            self.report(
                doubt.help("add `before: [upload]`, or `allow_failure: true`"),
                &[index],
                &[],
            );
        }
    }
}
