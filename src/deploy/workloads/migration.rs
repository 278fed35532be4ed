//! The task that runs a release's `service.migrate`, on the app's first server.

use anyhow::Result;
use async_trait::async_trait;

use super::kind::{AppSnapshot, Task, TaskKind};
use crate::deploy::app_server::AppServer;
use crate::deploy::journal::Rollout;
use crate::model::{Id, Run, Seat};
use crate::runtime::{ProcessSpec, TaskId};
use crate::store::Store;

pub struct Migration;

/// The id of a run's migration.
pub fn id(run: Id<Run>) -> TaskId {
    TaskId { kind: "migrate", key: run.to_string() }
}

/// A migration runs like the rollout's first web instance, with another command.
pub async fn spec(app_server: &AppServer<'_>, rollout: &Rollout) -> Result<ProcessSpec> {
    let seat = Seat { slot: rollout.slot, worker: None, replica: 0 };
    let replica = app_server.replica_spec(&rollout.release, &seat, rollout.since).await?;
    Ok(ProcessSpec { command: rollout.release.service.migrate.clone(), ..replica })
}

#[async_trait]
impl TaskKind for Migration {
    /// A run forgets its migration when it is cleaned up.
    async fn outstanding(&self, store: &Store, snapshot: &AppSnapshot) -> Result<Vec<Task>> {
        let Some((server, _)) = snapshot.servers.first() else { return Ok(Vec::new()) };
        let runs: Vec<Run> = store.read().owned(snapshot.app.entity.id).await?;
        let mut tasks = Vec::new();
        for run in runs.iter().filter(|run| run.needs_cleanup) {
            if let Some(rollout) = store.read().journal_entry::<Rollout>(run.entity.id).await?
                && rollout.release.service.migrate.is_some()
            {
                let runtime = rollout.release.service.runtime;
                tasks.push(Task { server: server.entity.id, runtime, id: id(run.entity.id) });
            }
        }
        Ok(tasks)
    }
}
