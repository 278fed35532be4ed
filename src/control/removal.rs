//! Removes an app from the database and from its servers.

use indexmap::IndexSet;

use super::views::Removal;
use super::{Caller, Control, Problem, RemovalOptions, Result};
use crate::deploy::workloads::{DesiredState, Task};
use crate::deploy::{AppServer, each, repos, routing};
use crate::engine::intake;
use crate::host::ProcessLog;
use crate::model::{Alert, App, Release, Run, RuntimeKind};
use crate::runtime::DataPolicy;
use crate::store::{Lock, Topic};

const REASON: &str = "the app was removed";

/// What the database knew of an app before it was deleted there.
struct DeletedApp {
    desired: DesiredState,
    tasks: Vec<Task>,
    releases: Vec<Release>,
    runs: Vec<Run>,
}

impl Control {
    /// Removes an app. Whatever cannot be removed from a server is reported as a warning.
    pub async fn remove_app(
        &self,
        caller: Caller,
        name: &str,
        options: RemovalOptions,
    ) -> Result<Removal> {
        let app = self.find_app(caller, name).await?;
        self.require_node_unless_forced(name, &app.node, options).await?;
        let mut warnings = Vec::new();
        let app_servers = if self.services.node.can_access(&app.node) {
            AppServer::all(&self.services, &app).await?
        } else {
            warnings.push("its node is not running, so it is left on its servers".into());
            Vec::new()
        };
        if !options.force {
            require_reachable(&app_servers).await?;
        }
        crate::engine::cancel_approval_waits(&self.services, &app, REASON).await?;
        let _app_lock = self.store.lock(Lock::App(app.entity.id)).await?;
        // The app's ports must not go to another app while its instances are still using them.
        let _ports_lock = self.store.lock(Lock::Ports).await?;
        let deleted = self.delete_records(&app, &mut warnings).await?;

        let data = if options.purge { DataPolicy::Purge } else { DataPolicy::Keep };
        for app_server in &app_servers {
            if let Err(error) = remove_from_server(app_server, &deleted, data).await {
                warnings
                    .push(format!("some of it is left on {}: {error:#}", app_server.server.name));
            }
        }
        if let Err(error) = self.remove_build_files(&app, &deleted.runs).await {
            warnings.push(format!("its images are left on the builder: {error:#}"));
        }
        Ok(Removal { name: app.name.clone(), warnings })
    }

    /// Deletes the app from the database, unless one of its runs is running.
    async fn delete_records(&self, app: &App, warnings: &mut Vec<String>) -> Result<DeletedApp> {
        let id = app.entity.id;
        // Removal is a way out for an app whose records are damaged, so they must not prevent it.
        let loaded = DesiredState::load(&self.store, self.store.read().get(id).await?).await;
        let desired = loaded.unwrap_or_else(|error| {
            warnings.push(format!("some of its processes may be left on its servers: {error:#}"));
            DesiredState::empty(app.clone())
        });
        let tasks = desired.outstanding_tasks(&self.store).await.unwrap_or_else(|error| {
            warnings.push(format!("its tasks may be left on its servers: {error:#}"));
            Vec::new()
        });
        let mut tx = self.store.begin().await?;
        tx.lock(id).await?;
        intake::cancel_pending(&mut tx, app, None, REASON).await?;
        if self.services.node.can_access(&app.node) && tx.has_running(id).await? {
            let message = format!("{} has a run in progress: wait for it, or cancel it", app.name);
            return Err(Problem::Conflict(message));
        }
        let releases = tx.owned(id).await?;
        let runs = tx.owned(id).await?;
        tx.clear_alerts(id, &Alert::ALL).await?;
        tx.delete(id).await?;
        tx.notify(Topic::Apps);
        tx.notify(Topic::Queue);
        tx.commit().await?;
        Ok(DeletedApp { desired, tasks, releases, runs })
    }

    /// Removes the app's checkouts, and its images and caches on the builder.
    async fn remove_build_files(&self, app: &App, runs: &[Run]) -> anyhow::Result<()> {
        for run in runs.iter().filter(|run| run.needs_cleanup) {
            let checkout = repos::checkout_dir(&self.services, run.entity.id);
            tokio::fs::remove_dir_all(checkout).await.ok();
        }
        self.services.connections.builder().docker().await?.remove_images_and_caches(app).await
    }
}

async fn require_reachable(app_servers: &[AppServer<'_>]) -> Result<()> {
    let synced = each(app_servers, |app_server| {
        routing::sync_config(app_server.services, &app_server.server, &ProcessLog)
    });
    synced.await.map_err(|error| {
        let advice = "a server cannot be reached (--force removes the app anyway)";
        Problem::Upstream(error.context(advice))
    })?;
    Ok(())
}

async fn remove_from_server(
    app_server: &AppServer<'_>,
    deleted: &DeletedApp,
    data: DataPolicy,
) -> anyhow::Result<()> {
    let AppServer { services, app, server, .. } = app_server;
    // These errors are reported last, so that they do not leave the app running.
    let unrouted = routing::sync_config(services, server, &ProcessLog).await;
    let tasks_removed = remove_tasks(app_server, &deleted.tasks).await;
    app_server.router.remove_app_files(&app.name).await?;

    let mut used = IndexSet::<RuntimeKind>::from_iter(deleted.desired.runtimes_on(server));
    used.extend(deleted.releases.iter().map(|release| release.service.runtime));

    // Replicas stop first, because they may need the other processes to finish their work.
    for &kind in &used {
        stop_replicas(app_server, kind, &deleted.releases, data).await?;
    }
    for &kind in &used {
        let runtime = app_server.runtime(kind).await?;
        for name in runtime.processes(app).await? {
            deleted.desired.stop(app_server, &*runtime, &name).await?;
        }
    }
    // Artifacts and volumes can be deleted only once nothing uses them.
    for release in &deleted.releases {
        app_server
            .runtime(release.service.runtime)
            .await?
            .discard(app, &release.artifact.tag)
            .await?;
    }
    for &kind in RuntimeKind::VARIANTS {
        let removed = async { app_server.runtime(kind).await?.remove_app(app, data).await }.await;
        // A deploy that never went live may have left something in any runtime. But the server
        // need not have a runtime that the app did not use, so an error from one is ignored.
        if used.contains(&kind) {
            removed?;
        }
    }
    unrouted?;
    tasks_removed
}

async fn remove_tasks(app_server: &AppServer<'_>, tasks: &[Task]) -> anyhow::Result<()> {
    for task in tasks.iter().filter(|task| task.server == app_server.server.entity.id) {
        app_server.runtime(task.runtime).await?.forget(app_server.app, &task.id).await?;
    }
    Ok(())
}

/// Stops the app's replicas in one runtime, with the settings of the last release that used it.
async fn stop_replicas(
    app_server: &AppServer<'_>,
    kind: RuntimeKind,
    releases: &[Release],
    data: DataPolicy,
) -> anyhow::Result<()> {
    let Some(latest) = releases.iter().rfind(|release| release.service.runtime == kind) else {
        return Ok(());
    };
    let replica_set = app_server.replica_set(latest).await?;
    if data == DataPolicy::Keep {
        replica_set.prepare_volumes(None, &ProcessLog).await?;
    }
    let seats = replica_set.seats().await?;
    replica_set.stop(&seats, latest.service.drain.0, &ProcessLog).await
}
