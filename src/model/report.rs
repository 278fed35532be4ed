//! A report: a commit status or deployment status that waits in the outbox.

use super::{App, CommitSha, Entity, Id, Identified, Run, Tenant, Timestamp};

/// A message to a forge that has not been sent yet.
#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub app_id: Id<App>,
    pub run_id: Id<Run>,
    /// Reports with the same key share a rate limit, and are sent one at a time.
    pub rate_limit_key: String,
    pub target: ReportTarget,
    pub commit_sha: CommitSha,
    /// The branch or tag, for GitLab, which keeps separate statuses for each. It is empty for other
    /// forges.
    pub ref_name: String,
    /// The status's context, or the deployment's environment.
    pub context: String,
    pub state: ReportState,
    pub description: String,
    pub attempts: u32,
    pub not_before: Timestamp,
    pub last_error: Option<String>,
}

impl Identified for Report {
    const PREFIX: &'static str = "report";
}

string_enum! {
    ReportTarget {
        Status = "status",
        Deployment = "deployment",
    }
}

string_enum! {
    /// The state that a report sends. Each forge maps these to its own states.
    ReportState {
        Queued = "queued",
        Running = "running",
        Success = "success",
        /// The run failed because of the commit.
        Failure = "failure",
        /// The run failed for a reason other than the commit.
        Error = "error",
        Cancelled = "cancelled",
    }
}
