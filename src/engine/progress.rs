//! Reads a run's stages and log, in the form that clients get them.

use std::time::Duration;

use anyhow::Result;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};

use crate::deploy::journal::CanaryReport;
use crate::model::{Id, LogLine, Node, Run, StageRecord};
use crate::store::{Store, Topic};

/// How long a request for more of a log is held open while there are no new lines.
const LONG_POLL_TIMEOUT: Duration = Duration::from_secs(20);

/// A run with its stages.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct RunView {
    #[serde(flatten)]
    pub run: Run,
    pub app: String,
    pub stages: Vec<StageRecord>,
    pub canary: Option<CanaryReport>,
    /// Warnings from the request that queued the run.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// The next lines of a run's log.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct LogView {
    pub lines: Vec<LogLine>,
    /// The run has ended, and no line follows those already sent.
    pub complete: bool,
    pub run: RunView,
}

/// Which lines of a run's log to read.
#[derive(Clone, Copy)]
pub struct LogOptions {
    /// The number of the last line that the caller already has.
    pub after: u64,
    /// Waits a while for new lines if there are none.
    pub wait: bool,
}

/// Reads the stages and the canary report that belong to `run`.
pub async fn run_view(store: &Store, mut run: Run) -> Result<RunView> {
    let mut db = store.read();
    let mut stages: Vec<StageRecord> = db.owned(run.entity.id).await?;
    stages.sort_by_key(|stage| stage.position);
    let app = db.get(run.app_id).await?;
    if store.is_shared()
        && !run.is_finished()
        && let Some(node) = &app.node
        && db.named::<Node>(node).await?.is_none()
    {
        run.reason = Some(format!("waiting for the node {node}, which is not running"));
    }
    let canary = db.journal_entry(run.entity.id).await?;
    Ok(RunView { app: app.name, stages, canary, run, warnings: Vec::new() })
}

/// Reads the next lines of the run's log.
pub async fn read_log(store: &Store, run: Id<Run>, options: LogOptions) -> Result<LogView> {
    let mut notifications = store.watch(Topic::Progress);
    let deadline = Instant::now() + LONG_POLL_TIMEOUT;
    loop {
        // The run is read first: once it has ended, all of its lines are there.
        let run = store.read().get(run).await?;
        let lines = store.read().log_after(run.entity.id, options.after).await?;
        let complete = run.is_finished() && lines.is_empty();
        if !options.wait
            || complete
            || !lines.is_empty()
            || timeout_at(deadline, notifications.changed()).await.is_err()
        {
            return Ok(LogView { lines, complete, run: run_view(store, run).await? });
        }
    }
}
