//! Git commits and their hashes.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The full name of a git object: 40 lower-case hex digits, not all zero.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct CommitSha(String);

impl CommitSha {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn short(&self) -> &str {
        &self.0[..7]
    }

    /// Whether `text` is the all-zero hash, which git uses for "no commit".
    pub fn is_null(text: &str) -> bool {
        !text.is_empty() && text.bytes().all(|digit| digit == b'0')
    }
}

impl FromStr for CommitSha {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() == 40 && text.bytes().all(|b| b.is_ascii_hexdigit()) && !Self::is_null(text) {
            Ok(Self(text.to_ascii_lowercase()))
        } else {
            Err(format!("`{}` is not a commit's 40 hex digits", super::text::shorten(text, 70)))
        }
    }
}

impl TryFrom<String> for CommitSha {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for CommitSha {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Commit {
    pub sha: CommitSha,
    pub message: Option<String>,
    pub author: Option<String>,
}

impl Commit {
    /// Returns the marker, such as `[skip ci]`, with which the message asks for no run.
    pub fn skip_marker(&self) -> Option<&'static str> {
        let message = self.message.as_deref()?.to_lowercase();
        let trailer = |line: &str| line.replace(' ', "") == "skip-checks:true";
        ["[skip ci]", "[ci skip]", "[no ci]", "[skip cutover]", "[cutover skip]"]
            .into_iter()
            .find(|marker| message.contains(marker))
            .or_else(|| message.lines().any(trailer).then_some("skip-checks: true"))
    }
}
