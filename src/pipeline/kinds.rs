//! What the compiler must know about a kind of stage. Each stage declares its own [`Kind`].

use serde::{Deserialize, Serialize};

/// What a stage touches, which decides the runs that include it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    /// The repository and the builder. Checks include these stages. A run that already has its
    /// artifact, such as a rollback, leaves them out.
    Source,
    /// Nothing: the stage makes a deploy wait. Checks leave it out, with all that follows it.
    Gate,
    /// A server. Every run but a check includes these stages.
    Server,
    /// The app's data. Only deploys include these stages, so a rollback does not migrate.
    Data,
}

// These are the kinds that the pipeline language itself refers to.

/// The first stage of every graph.
pub const ROOT: &str = "clone";
/// The stage whose image a `run` stage uses, unless it names another.
pub const BUILD: &str = "build";
/// The kind of a stage that has no `uses`.
pub const RUN: &str = "run";
/// The stage that claims a slot. From here on, a run must keep its place in its servers' queues.
pub const CONFIGURE: &str = "configure";
/// The first of the stages that are repeated for each wave of a rollout.
pub const WAVE_FIRST: &str = "start";
/// The last of the stages that are repeated for each wave of a rollout.
pub const WAVE_LAST: &str = "drain";
/// The stage that moves traffic.
pub const SWITCH: &str = "switch";

/// The properties of a kind of stage, which a pipeline names with `uses`.
#[derive(Clone, Copy)]
pub struct Kind {
    pub name: &'static str,
    pub scope: Scope,
    /// Whether a graph may have several stages of this kind.
    pub repeats: bool,
    /// A kind that must come before this one, and what would go wrong without it.
    pub follows: Option<(&'static str, &'static str)>,
    /// A kind that the graph must also have, and what would go wrong without it.
    pub leads_to: Option<(&'static str, &'static str)>,
    /// A kind that always waits for this one, whatever the file's `needs` say.
    pub precedes: Option<&'static str>,
    /// The keys that the stage takes, besides `uses`, `needs` and `before`.
    pub keys: &'static [&'static str],
    /// Keys that users try on this stage by mistake, each with advice.
    pub wrong_keys: &'static [(&'static str, &'static str)],
    /// Whether the stage reads the checkout or the image on the builder. If it does, a node that
    /// takes a run over must first make those again.
    pub needs_workspace: bool,
}

impl Kind {
    /// Creates a kind that a graph has at most once, that takes no keys, and that has no ordering
    /// constraints. Use it as the base of a struct literal.
    pub const fn new(name: &'static str, scope: Scope) -> Self {
        Self {
            name,
            scope,
            repeats: false,
            follows: None,
            leads_to: None,
            precedes: None,
            keys: &[],
            wrong_keys: &[],
            needs_workspace: true,
        }
    }

    /// The properties of every stage that an extension registers.
    pub const fn of_extension(name: &'static str) -> Self {
        Self {
            repeats: true,
            keys: &["with", "when", "timeout", "retries", "allow_failure"],
            ..Self::new(name, Scope::Source)
        }
    }
}

/// The stages, strategies and health checks that a pipeline file can name.
#[derive(Default)]
pub struct PluginNames {
    pub stages: Vec<Kind>,
    pub strategies: Vec<&'static str>,
    pub health_checks: Vec<&'static str>,
}

impl PluginNames {
    /// Looks up a kind of stage by the name that `uses` gives.
    pub fn kind(&self, name: &str) -> Option<Kind> {
        self.stages.iter().find(|kind| kind.name == name).copied()
    }
}
