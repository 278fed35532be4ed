//! A message to a forge that waits in the outbox.

use super::{App, CommitSha, Entity, Id, Identified, Run, Tenant, Timestamp};

#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub app_id: Id<App>,
    pub run_id: Id<Run>,
    /// Reports in one lane share a rate limit, and are sent one at a time.
    pub rate_limit_key: String,
    pub target: ReportTarget,
    pub commit_sha: CommitSha,
    /// For GitLab, which keeps a commit's statuses apart by branch or tag. Otherwise it is empty.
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
    /// Each forge maps these to the states that it has.
    ReportState {
        Queued = "queued",
        Running = "running",
        Success = "success",
        /// The commit is at fault.
        Failure = "failure",
        /// Something other than the commit is at fault.
        Error = "error",
        Cancelled = "cancelled",
    }
}
