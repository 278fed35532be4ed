//! Links declared stages into a graph, and checks that the graph is safe to run.

use super::diagnostics::Diagnostic;
use super::graph::Graph;
use super::kinds::{self, Kind, PluginNames, Scope};
use super::plan::Step;
use super::spec::StageSpec;
use super::when::Status;
use super::yaml::Node;

/// A stage after the repository's file has been merged over the pipeline that it extends.
pub struct DeclaredStage {
    pub name: String,
    pub spec: StageSpec,
    /// The keys that the repository's own file sets on the stage.
    pub own_keys: Vec<String>,
    /// Whether the repository's file added the stage, as opposed to inheriting it.
    pub added: bool,
    /// Whether the repository's file removed the stage with `false`.
    pub removed: bool,
}

/// Builds and checks the graph. Returns the stages, sorted so that each comes after its needs.
pub fn build_graph(
    stages: &[DeclaredStage],
    plugin_names: &PluginNames,
    root: &Node,
    diagnostics: &mut Vec<Diagnostic>,
) -> Vec<Step> {
    let graph = Graph::new(stages.len());
    let mut builder = GraphBuilder { stages, kinds: Vec::new(), graph, root, diagnostics };
    for index in 0..stages.len() {
        let kind = builder.resolve_kind(index, plugin_names);
        builder.kinds.push(kind);
    }
    builder.add_declared_edges();
    let cycles = builder.graph.sort().cycles;
    if cycles.is_empty() {
        builder.add_implied_edges();
        for index in 0..stages.len() {
            builder.check_position(index);
        }
    }
    for cycle in &cycles {
        builder.report_cycle(cycle);
    }
    builder.graph.sort().order.into_iter().filter_map(|index| builder.step(index)).collect()
}

/// A graph under construction. A stage is identified by its index in `stages`.
struct GraphBuilder<'a> {
    stages: &'a [DeclaredStage],
    /// The kind of each stage, or `None` if the stage was removed or its kind is invalid.
    kinds: Vec<Option<Kind>>,
    graph: Graph,
    root: &'a Node,
    diagnostics: &'a mut Vec<Diagnostic>,
}

impl GraphBuilder<'_> {
    /// Looks up a stage's kind, and checks that the kind accepts the stage's keys.
    fn resolve_kind(&mut self, index: usize, plugin_names: &PluginNames) -> Option<Kind> {
        let DeclaredStage { name, spec, own_keys, removed, .. } = &self.stages[index];
        if *removed {
            return None;
        }
        let uses = spec.uses.as_deref().unwrap_or(kinds::RUN);
        let Some(kind) = plugin_names.kind(uses) else {
            let error = Diagnostic::error(format!("unknown kind of stage `{uses}`"));
            let known = plugin_names.stages.iter().map(|kind| kind.name);
            self.report(error.suggest(uses, known), &[index], &["uses", uses]);
            return None;
        };
        if kind.name == kinds::RUN && spec.run.is_none() {
            let error = Diagnostic::error(format!("stage `{name}` has neither `run` nor `uses`"));
            self.report(error.help("give it a command, as in `run: ./test.sh`"), &[index], &[]);
            return None;
        }
        for key in own_keys.iter().map(String::as_str) {
            if !kind.keys.contains(&key) && !matches!(key, "uses" | "needs" | "before") {
                let error = Diagnostic::error(format!("a `{uses}` stage takes no `{key}`"));
                self.report(error.help(advice_for_key(kind, key)), &[index], &[key]);
            }
        }
        if kind.name != kinds::RUN && spec.when.status.is_some() {
            let error = Diagnostic::error("only a `run` stage takes `when.status`");
            self.report(error, &[index], &["when", "status"]);
        }
        Some(kind)
    }

    /// Adds the edges that `needs` and `before` declare, and then bypasses the removed stages.
    fn add_declared_edges(&mut self) {
        let stages = self.stages;
        for (index, stage) in stages.iter().enumerate() {
            for name in &stage.spec.needs {
                if let Some(earlier) = self.resolve_reference(index, "needs", name) {
                    self.graph.add_edge(index, earlier);
                }
            }
            for name in &stage.spec.before {
                if let Some(later) = self.resolve_reference(index, "before", name) {
                    self.graph.add_edge(later, index);
                }
            }
        }
        for (index, stage) in stages.iter().enumerate() {
            if stage.removed {
                self.graph.bypass(index);
            }
        }
    }

    /// Finds the stage `name`, which stage `index` lists under `key`. Reports it if it is unknown.
    fn resolve_reference(&mut self, index: usize, key: &str, name: &str) -> Option<usize> {
        let names = self.stages.iter().map(|stage| stage.name.as_str());
        let found = names.clone().position(|known| known == name);
        if found.is_none() {
            let others = names.filter(|other| *other != self.stages[index].name);
            let error = Diagnostic::error(format!("unknown stage `{name}`")).suggest(name, others);
            self.report(error, &[index], &[key, name]);
        }
        found
    }

    fn report_cycle(&mut self, cycle: &[usize]) {
        let names: Vec<_> =
            cycle.iter().chain(cycle.first()).map(|&index| &*self.stages[index].name).collect();
        let error = Diagnostic::error(format!("the stages form a cycle: {}", names.join(" -> ")));
        let help = "each waits for the next: remove one of those `needs` or `before`";
        self.report(error.help(help), cycle, &[]);
    }

    /// Adds the edges that a file does not have to declare. The graph must have no cycle.
    fn add_implied_edges(&mut self) {
        let Some(root) = self.stages.iter().position(|stage| stage.name == kinds::ROOT) else {
            return;
        };
        if self.first_of_kind(kinds::ROOT) != Some(root) || !self.graph.needs(root).is_empty() {
            let error = Diagnostic::error("`clone` must be the first stage, and use `clone`")
                .help("the pipeline file is read from its checkout");
            let involved = [&[root], self.graph.needs(root)].concat();
            self.report(error, &involved, &[]);
        }
        for index in 0..self.stages.len() {
            let Some(kind) = self.kinds[index] else { continue };
            if kind.name == kinds::RUN && self.stages[index].spec.image.is_none() {
                self.order_after_build(index);
            }
            if kind.scope == Scope::Gate {
                self.order_before_configure(index);
            }
        }
        // A user's `needs` replaces the inherited one, so a required order is restored here.
        for kind in self.kinds.clone().into_iter().flatten() {
            if let Some(earlier) = self.first_of_kind(kind.name)
                && let Some(later) = kind.precedes.and_then(|later| self.first_of_kind(later))
            {
                self.try_order(earlier, later);
            }
        }
        for index in self.graph.sort().order {
            self.try_order(root, index);
        }
    }

    /// Makes a stage that runs in the built image wait for the build.
    fn order_after_build(&mut self, index: usize) {
        if !self.first_of_kind(kinds::BUILD).is_some_and(|build| self.try_order(build, index)) {
            let name = &self.stages[index].name;
            let message = format!("`{name}` runs in the built image, but no build comes before it");
            let error = Diagnostic::error(message).help("name an image for it with `image:`");
            self.report(error, &[index], &[]);
        }
    }

    /// Makes `configure`, which claims a slot, wait for a stage that pauses the run.
    fn order_before_configure(&mut self, index: usize) {
        let Some(configure) = self.first_of_kind(kinds::CONFIGURE) else { return };
        if !self.try_order(index, configure) {
            let name = &self.stages[index].name;
            let message = format!("`{name}` must come before `{}`", kinds::CONFIGURE);
            let help = "a waiting run gives up its place in the server's queue, so it cannot \
                        occupy a slot there";
            self.report(Diagnostic::error(message).help(help), &[index], &[]);
        }
    }

    /// Makes `later` wait for `earlier`, unless it already does. Returns false, and changes
    /// nothing, if that would create a cycle.
    fn try_order(&mut self, earlier: usize, later: usize) -> bool {
        if self.graph.depends_on(earlier, later) {
            return false;
        }
        if earlier != later && !self.graph.depends_on(later, earlier) {
            self.graph.add_edge(later, earlier);
        }
        true
    }

    /// Checks a stage's position in the finished graph.
    fn check_position(&mut self, index: usize) {
        let Some(kind) = self.kinds[index] else { return };
        self.check_kind_constraints(index, kind);
        if matches!(self.stages[index].spec.when.status, None | Some(Status::Success)) {
            self.check_needs_no_failure_handler(index);
            self.warn_if_deploy_does_not_wait(index, kind);
        }
    }

    /// Checks the kind's `repeats`, `follows` and `leads_to` properties.
    fn check_kind_constraints(&mut self, index: usize, kind: Kind) {
        let stages = self.stages;
        let name = &stages[index].name;
        // When a kind is missing, the likeliest cause is that its stage was removed.
        let involved = |missing: &str| {
            let uses_it = |other: &DeclaredStage| other.spec.uses.as_deref() == Some(missing);
            [index].into_iter().chain(stages.iter().position(uses_it)).collect::<Vec<_>>()
        };
        if !kind.repeats && self.first_of_kind(kind.name) != Some(index) {
            let error = Diagnostic::error(format!("only one stage can use `{}`", kind.name));
            self.report(error, &[index], &["uses"]);
        }
        if let Some((earlier, why)) = kind.follows
            && !self.first_of_kind(earlier).is_some_and(|other| self.graph.depends_on(index, other))
        {
            let error = Diagnostic::error(format!("`{name}` must come after `{earlier}`: {why}"));
            let help = format!("keep a `{earlier}` stage, and have `{name}` need it");
            self.report(error.help(help), &involved(earlier), &[]);
        }
        if let Some((later, why)) = kind.leads_to
            && self.first_of_kind(later).is_none()
        {
            let error = Diagnostic::error(format!("`{name}` has no `{later}` after it: {why}"));
            self.report(error.help(format!("keep a `{later}` stage")), &involved(later), &[]);
        }
    }

    /// Checks that a stage which runs on success does not wait for one that runs only on failure.
    fn check_needs_no_failure_handler(&mut self, index: usize) {
        let stages = self.stages;
        let is_needed_handler = |&other: &usize| {
            stages[other].spec.when.status == Some(Status::Failure)
                && self.graph.depends_on(index, other)
        };
        if let Some(handler) = (0..stages.len()).find(is_needed_handler) {
            let message = format!(
                "`{}` waits for `{}`, which runs only on failure",
                stages[index].name, stages[handler].name
            );
            self.report(Diagnostic::error(message), &[handler], &["when", "status"]);
        }
    }

    /// Warns about a stage, such as a test, that is neither before nor after the traffic switch.
    fn warn_if_deploy_does_not_wait(&mut self, index: usize, kind: Kind) {
        let DeclaredStage { name, spec, .. } = &self.stages[index];
        let is_unordered =
            |switch| !self.graph.depends_on(switch, index) && !self.graph.depends_on(index, switch);
        if kind.scope == Scope::Source
            && kind.repeats
            && !spec.allow_failure
            && self.first_of_kind(kinds::SWITCH).is_some_and(is_unordered)
        {
            let warning = Diagnostic::warning(format!("a deploy does not wait for `{name}`"))
                .help("add `before: [upload]`, or `allow_failure: true`");
            self.report(warning, &[index], &[]);
        }
    }

    /// The finished step for a stage, or `None` if the stage was removed or its kind is invalid.
    fn step(&self, index: usize) -> Option<Step> {
        let stage = &self.stages[index];
        let kind = self.kinds[index]?;
        let needs = self.graph.needs(index).iter().map(|&need| self.stages[need].name.clone());
        Some(Step {
            name: stage.name.clone(),
            uses: stage.spec.uses.clone().unwrap_or(kinds::RUN.into()),
            scope: kind.scope,
            needs: needs.collect(),
            added: stage.added,
            spec: stage.spec.clone(),
            skip: None,
            wave: None,
        })
    }

    fn first_of_kind(&self, name: &str) -> Option<usize> {
        self.kinds.iter().position(|kind| kind.is_some_and(|kind| kind.name == name))
    }

    /// Reports `diagnostic` at `path` inside the first of `stages` that the file mentions, or else
    /// at the `stages` key.
    fn report(&mut self, diagnostic: Diagnostic, stages: &[usize], path: &[&str]) {
        let fallback = self.root.locate(&["stages"]);
        let locate = |&stage: &usize| {
            self.root.locate(&[&["stages", &self.stages[stage].name], path].concat())
        };
        let span = stages.iter().map(locate).find(|span| *span != fallback).flatten();
        self.diagnostics.push(diagnostic.at(span.or(fallback)));
    }
}

/// What to tell a user who has set `key` on a kind of stage that does not take it.
fn advice_for_key(kind: Kind, key: &str) -> String {
    match kind.wrong_keys.iter().find(|(wrong, _)| *wrong == key) {
        Some((_, advice)) => (*advice).into(),
        None if key == "run" => "give your own stage another name".into(),
        None => format!("it takes: {}", [&["needs", "before"], kind.keys].concat().join(", ")),
    }
}
