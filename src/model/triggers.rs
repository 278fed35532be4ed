//! Which ref updates start a run, other than pushes to the app's own branch.

use globset::{GlobBuilder, GlobMatcher};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{App, RefUpdate, RunKind, Trigger};

/// What starts a run, other than a push to the app's own branch.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Triggers {
    pub checks: Checks,
    pub deploy_tags: Patterns,
}

/// Which branches and pull requests get a check: a run that builds and tests, and deploys nothing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Checks {
    /// The branches to check, other than the app's own.
    pub branches: Patterns,
    pub pull_requests: bool,
}

/// A list of globs. The last one that matches decides, and one that starts with `!` excludes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(extend("items" = {"type": "string", "format": "glob"}))]
pub struct Patterns(pub Vec<String>);

impl Patterns {
    /// Parses one pattern. Returns whether a match includes (or else excludes), and the glob.
    pub fn compile(pattern: &str) -> Result<(bool, GlobMatcher), String> {
        let (includes, glob) =
            pattern.strip_prefix('!').map_or((true, pattern), |rest| (false, rest));
        let glob = glob.trim_start_matches("./").trim_start_matches('/');
        let glob = if glob.ends_with('/') { format!("{glob}**") } else { glob.into() };
        match GlobBuilder::new(&glob).literal_separator(true).build() {
            Ok(glob) => Ok((includes, glob.compile_matcher())),
            Err(error) => Err(format!("`{pattern}` is not a glob: {}", error.kind())),
        }
    }

    /// Whether any of `names` is selected. If the first pattern starts with `!`, everything is
    /// selected unless it is excluded.
    pub fn select_any<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> bool {
        let rules: Vec<_> = self.0.iter().filter_map(|text| Self::compile(text).ok()).collect();
        let otherwise = rules.first().is_some_and(|(includes, _)| !includes);
        names.into_iter().any(|name| {
            let last = rules.iter().rfind(|(_, glob)| glob.is_match(name));
            last.map_or(otherwise, |(includes, _)| *includes)
        })
    }
}

impl App {
    /// Returns the kind of run that `change` starts, or the reason why it starts none.
    pub fn run_kind_for(&self, change: &RefUpdate) -> Result<RunKind, String> {
        let Triggers { checks, deploy_tags } = &self.state.triggers;
        let name = change.git_ref.as_str();
        let not_covered = |what: String, key: &str| {
            Err(format!("{what} is not covered by `{key}` in the pipeline file on {}", self.branch))
        };
        let kind = if change.event == Trigger::PullRequest {
            if !checks.pull_requests {
                return not_covered("a pull request".into(), "checks.pull_requests");
            }
            RunKind::Check
        } else if let Some(tag) = name.strip_prefix("refs/tags/") {
            if !deploy_tags.select_any([tag]) {
                return not_covered(format!("tag {tag}"), "deploy_tags");
            }
            RunKind::Deploy
        } else {
            match name.strip_prefix("refs/heads/") {
                Some(branch) if branch == self.branch => RunKind::Deploy,
                Some(branch) if checks.branches.select_any([branch]) => RunKind::Check,
                Some(branch) => {
                    let what = format!("branch {branch} is not the app's branch, and");
                    return not_covered(what, "checks.branches");
                }
                None => return Err(format!("{name} is neither a branch nor a tag")),
            }
        };
        // Release tools mark their version commits to be skipped, and then tag them.
        if change.event == Trigger::Tag {
            return Ok(kind);
        }
        match change.commit.skip_marker() {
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
