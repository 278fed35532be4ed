//! The `when` key: conditions that decide whether a stage, or a whole run, is skipped.
//!
//! The doc comments on the serialised types become descriptions in the JSON Schema.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{Patterns, Trigger, string_enum};

/// Every key that is set must match. If both `branch` and `tag` are set, one match is enough.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Conditions {
    /// Patterns for the name of the branch. A pull request has no branch.
    pub branch: Patterns,
    /// Patterns for the name of the tag.
    pub tag: Patterns,
    /// The triggers that can have started the run.
    pub event: Vec<Trigger>,
    /// Patterns that at least one changed path must match, relative to the repository's root.
    pub paths: Patterns,
}

/// Every key that is set must match. If both `branch` and `tag` are set, one match is enough.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct When {
    #[serde(flatten)]
    pub conditions: Conditions,
    /// Whether the stage runs if nothing has failed (`success`), only after a failure (`failure`),
    /// or in both cases (`always`). Only a `run` stage can have this key. Default: `success`.
    pub status: Option<Status>,
}

string_enum! {
    Status {
        Success = "success",
        Failure = "failure",
        Always = "always",
    }
}

/// The properties of a run that conditions are matched against.
pub struct WhenContext<'a> {
    pub event: Trigger,
    pub branch: Option<&'a str>,
    pub tag: Option<&'a str>,
    /// The changed paths. This is `None` if there is no commit to compare with, and then every
    /// path counts as changed.
    pub changed: Option<&'a [String]>,
}

impl Conditions {
    /// Describes the first condition that does not match, or returns `None` if all of them match.
    pub fn unmet(&self, context: &WhenContext) -> Option<String> {
        self.unmet_event(context)
            .or_else(|| self.unmet_ref(context))
            .or_else(|| self.unmet_paths(context))
    }

    fn unmet_event(&self, context: &WhenContext) -> Option<String> {
        if self.event.is_empty() || self.event.contains(&context.event) {
            return None;
        }
        let events: Vec<_> = self.event.iter().map(Trigger::to_string).collect();
        Some(format!("only on {}", events.join(" or ")))
    }

    fn unmet_ref(&self, context: &WhenContext) -> Option<String> {
        let mut required = Vec::new();
        for (key, patterns, name) in
            [("branch", &self.branch, context.branch), ("tag", &self.tag, context.tag)]
        {
            if patterns.0.is_empty() {
                continue;
            }
            if patterns.select_any(name) {
                return None;
            }
            required.push(format!("{key} {}", patterns.0.join(", ")));
        }
        if required.is_empty() {
            return None;
        }
        Some(format!("only on {}", required.join(" or ")))
    }

    fn unmet_paths(&self, context: &WhenContext) -> Option<String> {
        let changed = context.changed?;
        if self.paths.0.is_empty() || self.paths.select_any(changed.iter().map(String::as_str)) {
            return None;
        }
        Some(format!("no changed path matches {}", self.paths.0.join(", ")))
    }
}
