//! The kinds of stage that `uses` can name, and what the compiler must know of each.

use serde::{Deserialize, Serialize};

/// What a stage touches, which decides the runs that have it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Scope {
    /// The repository and the builder. Checks have it; deployments of a ready image do not.
    Source,
    /// Nothing: it holds a deployment back. Checks have neither it nor what follows it.
    Gate,
    /// A server.
    Server,
    /// The app's data, so rollbacks leave it out.
    Data,
}

pub struct Kind {
    pub name: &'static str,
    pub scope: Scope,
    /// A graph may hold several stages of this kind.
    pub repeats: bool,
    /// The kind that must come before it, and why.
    pub follows: Option<(&'static str, &'static str)>,
    /// The kind that a graph with this one must have too, and why.
    pub leads_to: Option<(&'static str, &'static str)>,
    /// The keys that it takes, beside `uses`, `needs` and `before`.
    pub keys: &'static [&'static str],
}

pub const ROOT: &str = "clone";
pub const BUILD: &str = "build";
pub const RUN: &str = "run";
/// From this kind on, a run must keep its servers' turn.
pub const CLAIMS_SLOT: &str = "configure";
/// The stages from the first of these to the last are repeated for each wave of a rollout.
pub const WAVE: (&str, &str) = ("start", "drain");
pub const SWITCH: &str = "switch";

const ONCE: Kind = Kind {
    name: "",
    scope: Scope::Server,
    repeats: false,
    follows: None,
    leads_to: None,
    keys: &[],
};

const KINDS: &[Kind] = &[
    Kind { name: ROOT, scope: Scope::Source, ..ONCE },
    Kind {
        name: BUILD,
        scope: Scope::Source,
        keys: &[
            "dockerfile",
            "dockerfile_inline",
            "image",
            "context",
            "target",
            "args",
            "secrets",
            "timeout",
            "retries",
        ],
        ..ONCE
    },
    Kind {
        name: "upload",
        follows: Some((BUILD, "there would be nothing to upload")),
        keys: &["timeout", "retries"],
        ..ONCE
    },
    Kind {
        name: CLAIMS_SLOT,
        follows: Some(("upload", "the server would have no artifact")),
        ..ONCE
    },
    Kind {
        name: "migrate",
        scope: Scope::Data,
        follows: Some((CLAIMS_SLOT, "it would have no variables")),
        keys: &["timeout", "when"],
        ..ONCE
    },
    Kind {
        name: "start",
        follows: Some((CLAIMS_SLOT, "it would have no slot")),
        leads_to: Some((SWITCH, "the new instance would get no traffic")),
        ..ONCE
    },
    Kind { name: "health", follows: Some(("start", "there would be nothing to check")), ..ONCE },
    Kind {
        name: SWITCH,
        follows: Some(("health", "traffic would switch without a health check")),
        leads_to: Some(("drain", "the old instance would never stop")),
        ..ONCE
    },
    Kind {
        name: "drain",
        follows: Some((SWITCH, "it would stop the instance that serves")),
        ..ONCE
    },
    Kind {
        name: RUN,
        scope: Scope::Source,
        repeats: true,
        keys: &[
            "run",
            "image",
            "when",
            "env",
            "secrets",
            "timeout",
            "retries",
            "allow_failure",
            "cache",
            "services",
        ],
        ..ONCE
    },
    Kind { name: "approve", scope: Scope::Gate, repeats: true, keys: &["when"], ..ONCE },
];

/// Any kind that an extension adds.
const ADDED: Kind = Kind {
    scope: Scope::Source,
    repeats: true,
    keys: &["with", "when", "timeout", "retries", "allow_failure"],
    ..ONCE
};

/// The names that the program has a part for.
#[derive(Default)]
pub struct PluginNames {
    pub stages: Vec<&'static str>,
    pub strategies: Vec<&'static str>,
    pub health_checks: Vec<&'static str>,
}

impl PluginNames {
    pub(super) fn kind(&self, name: &str) -> Option<&'static Kind> {
        KINDS
            .iter()
            .find(|kind| kind.name == name)
            .or(self.stages.contains(&name).then_some(&ADDED))
    }
}
