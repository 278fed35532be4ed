//! Inbound webhook deliveries, and the ref updates that they report.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{App, Commit, CommitSha, Entity, Id, Identified, Run, Tenant, Trigger};

/// A new commit on a branch, tag or pull request, in a form that is the same for every forge.
#[derive(Clone, Debug, PartialEq)]
pub struct RefUpdate {
    pub event: Trigger,
    /// The ref in the app's repository that points to the commit.
    pub git_ref: String,
    pub commit: Commit,
    /// The commit that the ref pointed to before, if the forge reports it.
    pub before: Option<CommitSha>,
    /// The branch that a pull request would be merged into.
    pub base_branch: Option<String>,
    /// The branch that a pull request comes from, which may be in a fork.
    pub head_branch: Option<String>,
    pub fork: bool,
}

impl RefUpdate {
    pub fn push(git_ref: String, before: Option<CommitSha>, commit: Commit) -> Self {
        let event = if git_ref.starts_with("refs/tags/") { Trigger::Tag } else { Trigger::Push };
        Self { event, git_ref, commit, before, base_branch: None, head_branch: None, fork: false }
    }
}

/// One webhook request that Cutover received. Its body is never stored, because it can contain
/// secrets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Delivery {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub app_id: Id<App>,
    /// The forge's own id for the delivery.
    pub guid: Option<String>,
    /// The forge's name for the event.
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
    /// What Cutover did with a webhook request.
    DeliveryOutcome {
        Queued = "queued",
        Ignored = "ignored",
        Duplicate = "duplicate",
        Invalid = "invalid",
        /// The request's signature was wrong.
        Rejected = "rejected",
    }
}
