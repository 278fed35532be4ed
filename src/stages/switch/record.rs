//! Records in the database which release is live.

use anyhow::Result;

use crate::deploy::journal::Rollout;
use crate::model::{Live, RunKind, RunState};
use crate::stages::Context;
use crate::store::{Topic, Tx};

/// Stores the rollout's release, and records that it is live.
pub async fn new_release(context: &Context, rollout: &Rollout, live: Live) -> Result<()> {
    let release = &rollout.release;
    let mut tx = context.store().begin().await?;
    set_live(&mut tx, context, Some(live)).await?;
    if tx.find(release.entity.id).await?.is_none() {
        tx.insert(release).await?;
    }
    tx.update(context.run.entity.id, |run| run.release_version = Some(release.version)).await?;
    mark_replaced_runs(&mut tx, rollout, RunState::Succeeded, RunState::RolledBack).await?;
    tx.commit().await
}

/// Records that what was live before the rollout is live again. The new release stays stored,
/// since it has been live.
pub async fn old_release(context: &Context, rollout: &Rollout) -> Result<()> {
    let mut tx = context.store().begin().await?;
    set_live(&mut tx, context, rollout.before).await?;
    mark_replaced_runs(&mut tx, rollout, RunState::RolledBack, RunState::Succeeded).await?;
    tx.commit().await
}

async fn set_live(tx: &mut Tx, context: &Context, live: Option<Live>) -> Result<()> {
    tx.update(context.app.entity.id, |app| app.state.live = live).await?;
    tx.notify(Topic::Apps);
    Ok(())
}

/// For a rollback, changes the state of the runs that built the old release and put it live.
async fn mark_replaced_runs(
    tx: &mut Tx,
    rollout: &Rollout,
    from: RunState,
    to: RunState,
) -> Result<()> {
    if rollout.kind != RunKind::Rollback {
        return Ok(());
    }
    let put_live_by = rollout.before.map(|before| before.run_id);
    let built_by = rollout.old.as_ref().map(|old| old.run_id);
    for run in put_live_by.into_iter().chain(built_by) {
        if tx.find(run).await?.is_some_and(|run| run.state == from) {
            tx.update(run, |run| run.state = to).await?;
        }
    }
    Ok(())
}
