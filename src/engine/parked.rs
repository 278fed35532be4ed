//! Ends an app's runs that wait for approval, while the app is still there for their stages to be undone.

use std::time::Duration;

use anyhow::Result;

use super::lifecycle;
use crate::deploy::Services;
use crate::model::{App, FinalResult, Run};

const POLL: Duration = Duration::from_millis(50);
/// An undo that takes longer must not keep the app from being removed.
const UNDO_TIMEOUT: Duration = Duration::from_secs(30);

/// Does nothing while a run of the app is under way, as its removal is then refused.
pub async fn undo_parked_runs(services: &Services, app: &App, reason: &str) -> Result<()> {
    let store = &services.store;
    let mut tx = store.begin().await?;
    tx.lock(app.entity.id).await?;
    if !services.node.can_access(&app.node) || tx.has_running(app.entity.id).await? {
        return Ok(());
    }
    let mut parked = tx.pending_runs(app.entity.id).await?;
    parked.retain(|run| run.started_at.is_some());
    for run in &parked {
        lifecycle::drop_waiting(
            &mut tx,
            app,
            run.entity.id,
            &FinalResult::cancelled(reason.into()),
        )
        .await?;
    }
    tx.commit().await?;
    let undone = async {
        for run in &parked {
            while store.read().find(run.entity.id).await?.is_some_and(|run: Run| run.needs_cleanup)
            {
                tokio::time::sleep(POLL).await;
            }
        }
        Ok(())
    };
    tokio::time::timeout(UNDO_TIMEOUT, undone).await.unwrap_or(Ok(()))
}
