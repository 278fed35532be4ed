//! What a webhook said, and what became of it.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{App, Commit, CommitSha, Entity, Id, Identified, Run, Tenant, Trigger};

/// New code on a branch, tag or pull request, whichever forge told of it.
#[derive(Clone, Debug, PartialEq)]
pub struct RefUpdate {
    pub event: Trigger,
    /// The ref in the app's repository that holds the commit.
    pub git_ref: String,
    pub commit: Commit,
    /// Where the ref pointed before, if the forge says.
    pub before: Option<CommitSha>,
    /// The branch that a pull request would be merged into.
    pub base_branch: Option<String>,
    /// The branch that it comes from, which may be in a fork.
    pub head_branch: Option<String>,
    pub fork: bool,
}

impl RefUpdate {
    pub fn push(git_ref: String, before: Option<CommitSha>, commit: Commit) -> Self {
        let event = if git_ref.starts_with("refs/tags/") { Trigger::Tag } else { Trigger::Push };
        Self { event, git_ref, commit, before, base_branch: None, head_branch: None, fork: false }
    }
}

/// One webhook request. Its body is never kept: it can hold secrets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Delivery {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub app_id: Id<App>,
    /// The forge's own id for the delivery.
    pub guid: Option<String>,
    /// The event, in the forge's words.
    pub event: String,
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    pub commit_sha: Option<CommitSha>,
    pub outcome: DeliveryOutcome,
    pub reason: Option<String>,
    pub run_id: Option<Id<Run>>,
}

impl Identified for Delivery {
    const PREFIX: &'static str = "delivery";
}

impl Delivery {
    pub fn new(app: &App, event: &str, outcome: DeliveryOutcome, reason: Option<String>) -> Self {
        Self {
            entity: Entity::new(),
            tenant_id: app.tenant_id,
            app_id: app.entity.id,
            guid: None,
            event: super::text::shorten(event, 60),
            git_ref: None,
            commit_sha: None,
            outcome,
            reason,
            run_id: None,
        }
    }
}

string_enum! {
    DeliveryOutcome {
        Queued = "queued",
        Ignored = "ignored",
        Duplicate = "duplicate",
        Invalid = "invalid",
        /// Its signature was wrong.
        Rejected = "rejected",
    }
}
