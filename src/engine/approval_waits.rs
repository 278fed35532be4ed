//! Cancels the runs that wait for approval when their app is about to be removed.

use std::time::Duration;

use anyhow::Result;

use super::lifecycle;
use crate::deploy::Services;
use crate::host::retry::Retry;
use crate::model::{App, FinalResult, Run};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// An undo that takes longer than this does not keep the app from being removed.
const UNDO_TIMEOUT: Duration = Duration::from_secs(30);

/// Cancels the app's runs that have started and now wait for approval, and waits until the engine
/// has undone their stages, which it can do only while the app exists.
///
/// This does nothing while a run of the app is running, since the removal is then refused.
pub async fn cancel_approval_waits(services: &Services, app: &App, reason: &str) -> Result<()> {
    let store = &services.store;
    let mut tx = store.begin().await?;
    tx.lock(app.entity.id).await?;
    if !services.node.can_access(&app.node) || tx.has_running(app.entity.id).await? {
        return Ok(());
    }
    let mut waiting = tx.pending_runs(app.entity.id).await?;
    waiting.retain(|run| run.started_at.is_some());
    let cancelled = FinalResult::cancelled(reason.into());
    for run in &waiting {
        lifecycle::finish_if_pending(&mut tx, app, run.entity.id, &cancelled).await?;
    }
    tx.commit().await?;
    let all_undone = async {
        for run in &waiting {
            let is_undone = || async {
                let run: Option<Run> = store.read().find(run.entity.id).await?;
                Ok(run.is_none_or(|run| !run.needs_cleanup).then_some(()))
            };
            Retry::every(POLL_INTERVAL).poll(is_undone).await?;
        }
        Ok(())
    };
    tokio::time::timeout(UNDO_TIMEOUT, all_undone).await.unwrap_or(Ok(()))
}
