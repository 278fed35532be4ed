//! Which changes start a run, beyond pushes to the app's own branch.

use globset::{GlobBuilder, GlobMatcher};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{App, RefUpdate, RunKind, Trigger};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Triggers {
    pub checks: Checks,
    pub deploy_tags: Patterns,
}

/// What gets a check: a run that builds and tests, and touches nothing that is live.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Checks {
    /// Branches other than the app's own.
    pub branches: Patterns,
    pub pull_requests: bool,
}

/// Globs. The last one that matches decides, and one that starts with `!` says no.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("items" = {"type": "string", "format": "glob"}))]
pub struct Patterns(pub Vec<String>);

impl Patterns {
    /// Reads one pattern: whether a match says yes, and its glob.
    pub fn compile(pattern: &str) -> Result<(bool, GlobMatcher), String> {
        let (wanted, glob) =
            pattern.strip_prefix('!').map_or((true, pattern), |rest| (false, rest));
        let glob = glob.trim_start_matches("./").trim_start_matches('/');
        let glob = if glob.ends_with('/') { format!("{glob}**") } else { glob.into() };
        match GlobBuilder::new(&glob).literal_separator(true).build() {
            Ok(glob) => Ok((wanted, glob.compile_matcher())),
            Err(error) => Err(format!("`{pattern}` is not a glob: {}", error.kind())),
        }
    }

    /// Whether any of `names` is selected. A list that starts with a `!` starts from everything.
    pub fn select_any<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> bool {
        let rules: Vec<_> = self.0.iter().filter_map(|text| Self::compile(text).ok()).collect();
        let otherwise = rules.first().is_some_and(|(wanted, _)| !wanted);
        names.into_iter().any(|name| {
            let last = rules.iter().rfind(|(_, glob)| glob.is_match(name));
            last.map_or(otherwise, |(wanted, _)| *wanted)
        })
    }
}

impl App {
    /// The kind of run that `change` calls for, or why it calls for none.
    pub fn run_kind_for(&self, change: &RefUpdate) -> Result<RunKind, String> {
        let Triggers { checks, deploy_tags } = &self.state.triggers;
        let name = change.git_ref.as_str();
        let not_in = |what: String, key: &str| {
            Err(format!("{what} is not covered by `{key}` in the pipeline file on {}", self.branch))
        };
        let kind = if change.event == Trigger::PullRequest {
            if !checks.pull_requests {
                return not_in("a pull request".into(), "checks.pull_requests");
            }
            RunKind::Check
        } else if let Some(tag) = name.strip_prefix("refs/tags/") {
            if !deploy_tags.select_any([tag]) {
                return not_in(format!("tag {tag}"), "deploy_tags");
            }
            RunKind::Deploy
        } else {
            match name.strip_prefix("refs/heads/") {
                Some(branch) if branch == self.branch => RunKind::Deploy,
                Some(branch) if checks.branches.select_any([branch]) => RunKind::Check,
                Some(branch) => {
                    let what = format!("branch {branch} is not the app's branch, and");
                    return not_in(what, "checks.branches");
                }
                None => return Err(format!("{name} is neither a branch nor a tag")),
            }
        };
        // Release tools mark their version commits to be skipped, and then tag them.
        match change.commit.skip_marker().filter(|_| change.event != Trigger::Tag) {
            Some(marker) => Err(format!("the commit message says {marker}")),
            None => Ok(kind),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn selects(patterns: &[&str], name: &str) -> bool {
        Patterns(patterns.iter().map(|&pattern| pattern.into()).collect()).select_any([name])
    }

    #[test]
    fn the_last_matching_pattern_decides() {
        let patterns = ["src/**", "!src/docs/**", "src/docs/keep.md"];
        assert!(selects(&patterns, "src/a/b.rs"));
        assert!(!selects(&patterns, "src/docs/a.md"));
        assert!(selects(&patterns, "src/docs/keep.md"));
        assert!(!selects(&patterns, "README.md"));
    }

    #[test]
    fn a_list_that_starts_with_a_negation_starts_from_everything() {
        assert!(selects(&["!docs/"], "src/main.rs"));
        assert!(!selects(&["!docs/"], "docs/a/b.md"));
        assert!(!selects(&[], "src/main.rs"));
    }

    #[test]
    fn one_star_stops_at_a_slash() {
        assert!(!selects(&["*"], "feature/x"));
        assert!(selects(&["**"], "feature/x"));
    }
}
