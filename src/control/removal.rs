//! Removing an app from its servers and from the database.

use super::views::Removal;
use super::{Caller, Control, Problem, RemovalOptions, Result};
use crate::deploy::{AppServer, each};
use crate::deploy::{repos, routing};
use crate::engine::intake;
use crate::host::ProcessLog;
use crate::model::{Release, RuntimeKind};
use crate::store::Lock;
use crate::store::Topic;

impl Control {
    /// Its volumes and storage folder stay unless `purge`. With `force`, servers that cannot be reached are left as they are.
    pub async fn remove_app(
        &self,
        caller: Caller,
        name: &str,
        options: RemovalOptions,
    ) -> Result<Removal> {
        let RemovalOptions { purge, force } = options;
        let app = self.find_app(caller, name).await?;
        self.require_node_unless_forced(name, &app.node, options).await?;
        let (targets, mut warnings) = match self.services.node.can_access(&app.node) {
            true => (AppServer::all(&self.services, &app).await?, Vec::new()),
            false => {
                (Vec::new(), vec!["its node is not running, so it is left on its servers".into()])
            }
        };
        if !force {
            let reached = each(&targets, |target| {
                routing::sync_config(&self.services, &target.server, &ProcessLog)
            })
            .await;
            reached.map_err(|error| {
                Problem::Upstream(
                    error.context("a server cannot be reached (--force removes the app anyway)"),
                )
            })?;
        }
        crate::engine::cancel_approval_waits(&self.services, &app, "the app was removed").await?;
        let _held = self.store.lock(Lock::App(app.entity.id)).await?;
        // Its ports must not go to another app while its instances are still on them.
        let _alone = self.store.lock(Lock::Ports).await?;
        let mut tx = self.store.begin().await?;
        tx.lock(app.entity.id).await?;
        intake::cancel_pending(&mut tx, &app, None, "the app was removed").await?;
        if self.services.node.can_access(&app.node) && tx.has_running(app.entity.id).await? {
            return Err(Problem::Conflict(format!(
                "{name} has a run under way: wait for it, or cancel it"
            )));
        }
        let releases: Vec<Release> = tx.owned(app.entity.id).await?;
        let runs: Vec<crate::model::Run> = tx.owned(app.entity.id).await?;
        tx.clear_alerts(app.entity.id, &crate::model::Alert::ALL).await?;
        tx.delete(app.entity.id).await?;
        tx.notify(Topic::Apps);
        tx.notify(Topic::Queue);
        tx.commit().await?;

        for target in &targets {
            let cleared = clear(target, &releases, purge).await;
            warnings.extend(
                cleared.err().map(|error| {
                    format!("some of it is left on {}: {error:#}", target.server.name)
                }),
            );
        }
        let unbuild = async {
            for run in runs.iter().filter(|run| run.needs_cleanup) {
                tokio::fs::remove_dir_all(repos::checkout_dir(&self.services, run.entity.id))
                    .await
                    .ok();
            }
            self.services.connections.builder().docker().await?.remove_images_and_caches(&app).await
        };
        warnings.extend(
            unbuild
                .await
                .err()
                .map(|error| format!("its images are left on the builder: {error:#}")),
        );
        Ok(Removal { name: app.name.clone(), warnings })
    }
}

async fn clear(target: &AppServer<'_>, releases: &[Release], purge: bool) -> anyhow::Result<()> {
    let AppServer { services, app, server, .. } = target;
    let unrouted = routing::sync_config(services, server, &ProcessLog).await;
    target.router.remove_app_files(&app.name).await?;
    for kind in [RuntimeKind::Container, RuntimeKind::Systemd, RuntimeKind::Swarm] {
        let own: Vec<_> =
            releases.iter().filter(|release| release.service.runtime == kind).collect();
        let Some(latest) = own.last() else {
            // A deploy that never went live may have left something. The server may also lack this runtime.
            if let Ok(runtime) = services.connections.runtime(server, kind).await {
                runtime.erase(app, purge).await.ok();
            }
            continue;
        };
        let replica_set = target.replica_set(latest).await?;
        if !purge {
            replica_set.runtime.prepare_volumes(app, latest, None, &ProcessLog).await?;
        }
        replica_set
            .stop(&replica_set.runtime.seats(app).await?, latest.service.drain.0, &ProcessLog)
            .await?;
        for release in own {
            replica_set.runtime.discard(app, &release.artifact.tag).await?;
        }
        replica_set.runtime.erase(app, purge).await?;
    }
    unrouted.map(drop)
}
