//! `when`: whether a stage, or a whole run, is wanted.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{Patterns, Trigger, words};

/// All that are set must hold, except that one of `branch` and `tag` is enough.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Conditions {
    pub branch: Patterns,
    pub tag: Patterns,
    pub event: Vec<Trigger>,
    /// Some changed path, from the repository's root, must match.
    pub paths: Patterns,
}

/// All that are set must hold, except that one of `branch` and `tag` is enough.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct When {
    #[serde(flatten)]
    pub conditions: Conditions,
    /// How the run must have gone. Default: `success`.
    pub status: Option<Status>,
}

words! {
    Status {
        Success = "success",
        Failure = "failure",
        Always = "always",
    }
}

/// What conditions are judged against.
pub struct WhenContext<'a> {
    pub event: Trigger,
    pub branch: Option<&'a str>,
    pub tag: Option<&'a str>,
    /// `None` when there is no commit to compare with, which counts as everything changed.
    pub changed: Option<&'a [String]>,
}

impl Conditions {
    /// The first condition that does not hold, in words.
    pub fn unmet(&self, now: &WhenContext) -> Option<String> {
        if !self.event.is_empty() && !self.event.contains(&now.event) {
            let events: Vec<_> = self.event.iter().map(Trigger::to_string).collect();
            return Some(format!("only on {}", events.join(" or ")));
        }
        let refs = [("branch", &self.branch, now.branch), ("tag", &self.tag, now.tag)];
        let wanted: Vec<_> =
            refs.iter().filter(|(_, patterns, _)| !patterns.0.is_empty()).collect();
        if !wanted.is_empty()
            && !wanted.iter().any(|(_, patterns, name)| patterns.select_any(*name))
        {
            let each = wanted
                .iter()
                .map(|(what, patterns, _)| format!("{what} {}", patterns.0.join(", ")));
            return Some(format!("only on {}", each.collect::<Vec<_>>().join(" or ")));
        }
        let changed = now.changed.filter(|_| !self.paths.0.is_empty())?;
        let touched = self.paths.select_any(changed.iter().map(String::as_str));
        (!touched).then(|| format!("no changed path matches {}", self.paths.0.join(", ")))
    }
}
