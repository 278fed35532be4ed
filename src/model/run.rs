//! A run: one execution of a stage graph, with its journal and its log.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    App, Commit, CommitSha, Entity, Id, Identified, RefUpdate, ReportState, Tenant, Timestamp,
    Variables, text,
};

const LONGEST_MESSAGE: usize = 4000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Run {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub app_id: Id<App>,
    pub kind: RunKind,
    pub state: RunState,
    pub event: Trigger,
    /// A full ref name, or whatever `deploy --ref` was given.
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    pub commit_sha: Option<CommitSha>,
    pub commit_message: Option<String>,
    pub commit_author: Option<String>,
    pub request: RunRequest,
    /// The release that the run made live, or that a rollback goes to.
    pub release_version: Option<u32>,
    pub reason: Option<String>,
    /// A pending run with this set holds no place in a queue until it is approved.
    pub awaiting_approval: bool,
    pub started_at: Option<Timestamp>,
    pub finished_at: Option<Timestamp>,
    /// The run was dropped for a newer commit, so it says nothing about where its ref is.
    #[serde(skip)]
    pub outdated: bool,
    /// The run has ended, and its working files are still to be removed.
    #[serde(skip)]
    pub needs_cleanup: bool,
}

impl Identified for Run {
    const PREFIX: &'static str = "run";
}

/// What was asked of a run, beyond its commit.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct RunRequest {
    pub image: Option<String>,
    pub strategy: Option<String>,
    /// Variables for this release only, over the app's own.
    pub env: Variables,
    pub notes: Option<String>,
    pub base_branch: Option<String>,
    /// The branch or tag that the commit's statuses belong to, where the run's own ref is neither.
    pub ref_name: Option<String>,
    /// The full ref of the run that this one repeats, whose branch or tag its stages are told.
    pub repeated_ref: Option<String>,
    pub fork: bool,
    /// A restart that makes a new release: the live artifact, with the app's variables as they are now.
    pub apply: bool,
}

string_enum! {
    RunKind {
        Deploy = "deploy",
        Rollback = "rollback",
        Check = "check",
        /// The live release again, in new instances. It also starts an app that was stopped.
        Restart = "restart",
        Stop = "stop",
    }
}

string_enum! {
    RunState {
        Pending = "pending",
        Running = "running",
        Succeeded = "succeeded",
        Failed = "failed",
        Cancelled = "cancelled",
        RolledBack = "rolled_back",
    }
}

string_enum! {
    /// What started a run.
    #[schemars(rename = "Event")]
    Trigger {
        Push = "push",
        Tag = "tag",
        PullRequest = "pull_request",
        Manual = "manual",
    }
}

impl Run {
    pub fn new(app: &App, kind: RunKind) -> Self {
        Self {
            entity: Entity::new(),
            tenant_id: app.tenant_id,
            app_id: app.entity.id,
            kind,
            state: RunState::Pending,
            event: Trigger::Manual,
            git_ref: None,
            commit_sha: None,
            commit_message: None,
            commit_author: None,
            request: RunRequest::default(),
            release_version: None,
            reason: None,
            awaiting_approval: false,
            started_at: None,
            finished_at: None,
            outdated: false,
            needs_cleanup: false,
        }
    }

    pub fn for_change(app: &App, kind: RunKind, change: &RefUpdate) -> Self {
        let mut run = Self::new(app, kind);
        run.event = change.event;
        run.git_ref = Some(change.git_ref.clone());
        run.set_commit(&change.commit);
        run.request.base_branch = change.base_branch.clone();
        run.request.ref_name = change.head_branch.clone();
        run.request.fork = change.fork;
        if change.fork {
            run.await_approval();
        }
        run
    }

    pub fn set_commit(&mut self, commit: &Commit) {
        let kept = |text: &String| text::shorten(text.trim_end(), LONGEST_MESSAGE);
        self.commit_sha = Some(commit.sha.clone());
        self.commit_message = commit.message.as_ref().map(kept);
        self.commit_author = commit.author.as_ref().map(kept);
    }

    fn named_ref(&self) -> Option<&str> {
        self.request.repeated_ref.as_deref().or(self.git_ref.as_deref())
    }

    pub fn branch(&self) -> Option<&str> {
        self.named_ref()?.strip_prefix("refs/heads/")
    }

    pub fn tag(&self) -> Option<&str> {
        self.named_ref()?.strip_prefix("refs/tags/")
    }

    pub fn ref_name(&self) -> Option<&str> {
        self.branch().or(self.tag()).or(self.request.ref_name.as_deref())
    }

    pub fn is_deployment(&self) -> bool {
        self.kind != RunKind::Check
    }

    /// Whether it works with a release that exists, and so makes none.
    pub fn reuses_release(&self) -> bool {
        !matches!(self.kind, RunKind::Deploy | RunKind::Check)
    }

    pub fn is_finished(&self) -> bool {
        !matches!(self.state, RunState::Pending | RunState::Running)
    }

    pub fn start(&mut self) {
        self.state = RunState::Running;
        self.started_at.get_or_insert_with(Timestamp::now);
    }

    pub fn await_approval(&mut self) {
        self.state = RunState::Pending;
        self.awaiting_approval = true;
        self.reason = Some(format!("waiting for `cutover approve {}`", self.entity.id));
    }

    pub fn approve(&mut self) {
        self.awaiting_approval = false;
        self.reason = None;
    }

    pub fn finish(&mut self, ending: &FinalResult) {
        self.state = ending.state;
        self.reason = ending.reason.clone();
        self.outdated = ending.outdated;
        self.awaiting_approval = false;
        self.needs_cleanup = self.started_at.is_some();
        self.finished_at = Some(Timestamp::now());
    }
}

/// How a run ends, and what its commit is told.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FinalResult {
    pub state: RunState,
    pub report: ReportState,
    pub reason: Option<String>,
    pub outdated: bool,
}

impl FinalResult {
    pub const SUCCEEDED: Self = Self {
        state: RunState::Succeeded,
        report: ReportState::Success,
        reason: None,
        outdated: false,
    };

    pub fn failed(report: ReportState, reason: String) -> Self {
        Self { state: RunState::Failed, report, reason: Some(reason), outdated: false }
    }

    pub fn cancelled(reason: String) -> Self {
        Self { state: RunState::Cancelled, ..Self::failed(ReportState::Cancelled, reason) }
    }

    /// There was nothing to do. The commit passes, so that it blocks no merge.
    pub fn skipped(why: &str) -> Self {
        Self { report: ReportState::Success, ..Self::cancelled(format!("skipped: {why}")) }
    }

    pub fn outdated(reason: String) -> Self {
        Self { outdated: true, ..Self::cancelled(reason) }
    }

    pub fn superseded_by(newer: &CommitSha) -> Self {
        Self::outdated(format!("superseded by {}", newer.short()))
    }
}

/// A stage's line in a run's journal.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct StageRecord {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub run_id: Id<Run>,
    pub name: String,
    /// Its place in the graph's order.
    #[serde(skip)]
    pub position: u32,
    pub needs: Vec<String>,
    /// The repository added the stage, so it has a commit status of its own.
    pub added: bool,
    pub state: StageState,
    /// What it did has been taken back.
    pub undone: bool,
    pub reason: Option<String>,
    pub started_at: Option<Timestamp>,
    pub finished_at: Option<Timestamp>,
}

impl Identified for StageRecord {
    const PREFIX: &'static str = "stage";
}

impl StageRecord {
    pub fn new(run: &Run, name: &str, added: bool) -> Self {
        Self {
            entity: Entity::new(),
            tenant_id: run.tenant_id,
            run_id: run.entity.id,
            name: name.into(),
            position: 0,
            undone: false,
            needs: Vec::new(),
            added,
            state: StageState::Pending,
            reason: None,
            started_at: None,
            finished_at: None,
        }
    }

    pub fn set_state(&mut self, state: StageState, reason: Option<String>) {
        self.state = state;
        self.reason = reason;
        if state == StageState::Running {
            self.started_at = Some(Timestamp::now());
        } else if state.is_finished() {
            self.finished_at = Some(Timestamp::now());
        }
    }
}

string_enum! {
    StageState {
        Pending = "pending",
        Running = "running",
        /// For `cutover approve`.
        Waiting = "waiting",
        Succeeded = "succeeded",
        Failed = "failed",
        Skipped = "skipped",
        Cancelled = "cancelled",
    }
}

impl StageState {
    pub fn is_finished(self) -> bool {
        !matches!(self, Self::Pending | Self::Running | Self::Waiting)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LogLine {
    /// Counts from 1 in each run.
    pub number: u64,
    pub at: Timestamp,
    pub stage: String,
    pub text: String,
}

impl std::fmt::Display for LogLine {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:<9} | {}", self.stage, self.text)
    }
}
