//! A run: one execution of a stage graph, with its journal and its log.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    App, Commit, CommitSha, Entity, Id, Identified, RefUpdate, ReportState, Tenant, Timestamp,
    Variables, text,
};

/// The most characters of a commit's message or author that are stored.
const MAX_MESSAGE_CHARS: usize = 4000;

/// One deploy, rollback, restart, stop or check of an app.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Run {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub app_id: Id<App>,
    pub kind: RunKind,
    pub state: RunState,
    pub event: Trigger,
    /// A full ref name, or the value that was given to `deploy --ref`.
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    pub commit_sha: Option<CommitSha>,
    pub commit_message: Option<String>,
    pub commit_author: Option<String>,
    pub request: RunRequest,
    /// The release that the run made live, or that a rollback goes to.
    pub release_version: Option<u32>,
    pub reason: Option<String>,
    /// Whether the run is waiting for approval. Such a run is in no queue until it is approved.
    pub awaiting_approval: bool,
    pub started_at: Option<Timestamp>,
    pub finished_at: Option<Timestamp>,
    /// Whether the run was dropped in favour of a newer commit. Its commit is then not its ref's
    /// tip.
    #[serde(skip)]
    pub outdated: bool,
    /// Whether the run has ended and its working files still have to be removed.
    #[serde(skip)]
    pub needs_cleanup: bool,
}

impl Identified for Run {
    const PREFIX: &'static str = "run";
}

/// The options that a run was requested with, other than its commit.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct RunRequest {
    pub image: Option<String>,
    pub strategy: Option<String>,
    /// Variables for this release only, which override the app's own.
    pub env: Variables,
    pub notes: Option<String>,
    pub base_branch: Option<String>,
    /// The branch or tag that the commit's statuses belong to, if the run's own ref is neither.
    pub ref_name: Option<String>,
    /// The full ref of the run that this one repeats. Stages are given that ref's branch or tag.
    pub repeated_ref: Option<String>,
    pub fork: bool,
    /// Whether a restart makes a new release from the live artifact and the app's current
    /// variables.
    pub apply: bool,
}

string_enum! {
    RunKind {
        Deploy = "deploy",
        Rollback = "rollback",
        Check = "check",
        /// Runs the live release in new instances. It also starts an app that was stopped.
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

/// Where a run waits until it can start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// The queue of each of the app's servers, which runs one deployment at a time.
    Server,
    /// The installation's queue of checks, which runs several at a time.
    Checks,
}

impl RunKind {
    /// The queue that runs of this kind wait in.
    pub fn queue(self) -> Queue {
        match self {
            Self::Deploy | Self::Rollback | Self::Restart | Self::Stop => Queue::Server,
            Self::Check => Queue::Checks,
        }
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
        let shorten = |text: &String| text::shorten(text.trim_end(), MAX_MESSAGE_CHARS);
        self.commit_sha = Some(commit.sha.clone());
        self.commit_message = commit.message.as_ref().map(shorten);
        self.commit_author = commit.author.as_ref().map(shorten);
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

    /// Whether the run changes what is live, and so waits in the queues of its app's servers.
    pub fn is_deployment(&self) -> bool {
        self.kind.queue() == Queue::Server
    }

    /// Whether the run uses an existing release, and so creates none.
    pub fn reuses_release(&self) -> bool {
        match self.kind {
            RunKind::Rollback | RunKind::Restart | RunKind::Stop => true,
            RunKind::Deploy | RunKind::Check => false,
        }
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

    pub fn finish(&mut self, result: &FinalResult) {
        self.state = result.state;
        self.reason = result.reason.clone();
        self.outdated = result.outdated;
        self.awaiting_approval = false;
        self.needs_cleanup = self.started_at.is_some();
        self.finished_at = Some(Timestamp::now());
    }
}

/// How a run ends, and the status that its commit gets.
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

    /// The result of a run that had nothing to do. The commit passes, so that it blocks no merge.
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

/// The progress of one stage of a run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct StageRecord {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub tenant_id: Id<Tenant>,
    pub run_id: Id<Run>,
    pub name: String,
    /// The stage's index in the order of the graph.
    #[serde(skip)]
    pub position: u32,
    pub needs: Vec<String>,
    /// Whether the repository's pipeline file added the stage. Such a stage has its own commit
    /// status.
    pub added: bool,
    pub state: StageState,
    /// Whether the stage's effects have been undone.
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
        /// The stage is waiting for `cutover approve`.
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

/// One line of a run's log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LogLine {
    /// The line's number, which starts at 1 in each run.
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
