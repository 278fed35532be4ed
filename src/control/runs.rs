//! Queues, controls and reads runs.

use super::requests::{Deploy, Rollback};
use super::views::{LogView, RunView};
use super::{Caller, Control, Problem, RestartOptions, Result, variables};
use crate::deploy::journal::{CanaryReport, Promoted};
use crate::engine::progress::{LogOptions, read_log, run_view};
use crate::engine::{self, intake};
use crate::model::{App, Page, Paging, Release, Run, RunKind, RunRequest, RunState, names};
use crate::store::{Reader, Record};

impl Control {
    pub async fn deploy(&self, caller: Caller, app: &str, request: Deploy) -> Result<RunView> {
        let app = self.find_app(caller, app).await?;
        let Deploy { git_ref, image, strategy, env, notes } = request;
        if let Some(name) = &strategy {
            self.services.plugins.strategy(name)?;
        }
        for (name, value) in &env {
            names::variable(name)?;
            names::value(name, value)?;
        }
        let git_ref = match (git_ref, &image) {
            (Some(_), Some(_)) => {
                return Err(Problem::Invalid("give either --ref or --image".into()));
            }
            (None, Some(image)) => {
                names::image(image)?;
                None
            }
            (Some(name), None) if name != app.branch && name != "HEAD" => {
                names::git_ref(&name)?;
                Some(name)
            }
            (_, None) => Some(app.branch_ref()),
        };
        let request = RunRequest { image, strategy, env, notes, ..RunRequest::default() };
        self.queue(&app, Run { git_ref, request, ..Run::new(&app, RunKind::Deploy) }).await
    }

    pub async fn roll_back(&self, caller: Caller, app: &str, request: Rollback) -> Result<RunView> {
        let app = self.find_app(caller, app).await?;
        let name = &app.name;
        let mut db = self.store.read();
        let live = db
            .live_release(&app)
            .await?
            .ok_or_else(|| Problem::Conflict(format!("{name} has not been deployed yet")))?;
        let version = request.to.or(live.previous_version).ok_or_else(|| {
            Problem::Conflict(format!(
                "nothing was live before v{}: name a release with --to",
                live.version
            ))
        })?;
        let release = db.release(app.entity.id, version).await?;
        let release = release.ok_or_else(|| {
            Problem::NotFound(format!("{name} has no v{version}: see `cutover releases {name}`"))
        })?;
        if version == live.version {
            return Err(Problem::Conflict(format!(
                "v{version} is already live: to restart it, run `cutover app restart {name}`"
            )));
        }
        let mut run = intake::new_rollback(&mut db, &app, &release).await?;
        let mut tx = self.store.begin().await?;
        let app = tx.lock(app.entity.id).await?;
        if is_idle(&mut tx, &app).await? && app.has_standby(version) {
            intake::start_fast_rollback(&mut tx, &app, &mut run).await?
        } else {
            intake::enqueue(&mut tx, &app, &run).await?
        }
        tx.commit().await?;
        Ok(run_view(&self.store, run).await?)
    }

    /// Calls [`Self::start`], but refuses to start a stopped app just to apply changed variables.
    pub async fn restart(
        &self,
        caller: Caller,
        name: &str,
        options: RestartOptions,
    ) -> Result<RunView> {
        let app = self.deployed_app(caller, name).await?;
        if options.apply && self.will_be_stopped(&app).await? {
            return Err(Problem::Conflict(format!(
                "{name} is stopped: to start it with the changes, run \
                 `cutover app start {name} --apply`"
            )));
        }
        self.start(caller, name, options).await
    }

    /// Queues a run that gives the live release new instances. With `apply` it makes a new release
    /// of the live artifact, with the app's variables as they are now.
    pub async fn start(
        &self,
        caller: Caller,
        name: &str,
        options: RestartOptions,
    ) -> Result<RunView> {
        let app = self.deployed_app(caller, name).await?;
        let mut db = self.store.read();
        let live = db.live_release(&app).await?;
        let unapplied = variables::unapplied(&mut db, &app, live.as_ref()).await?.variables;
        let RestartOptions { apply } = options;
        let request = RunRequest { apply, ..RunRequest::default() };
        let mut view =
            self.queue(&app, Run { request, ..Run::new(&app, RunKind::Restart) }).await?;
        if !apply && !unapplied.is_empty() {
            view.warnings.push(format!(
                "this keeps the release's variables, and leaves out the changes to {}. \
                 To apply them: cutover app restart {name} --apply",
                unapplied.join(", ")
            ));
        }
        Ok(view)
    }

    pub async fn stop(&self, caller: Caller, name: &str) -> Result<RunView> {
        let app = self.deployed_app(caller, name).await?;
        self.queue(&app, Run::new(&app, RunKind::Stop)).await
    }

    async fn deployed_app(&self, caller: Caller, name: &str) -> Result<App> {
        let app = self.find_app(caller, name).await?;
        if app.state.live.is_none() {
            return Err(Problem::Conflict(format!("{name} has not been deployed yet")));
        }
        Ok(app)
    }

    /// Whether the app will be stopped once its running and queued deployments have finished.
    async fn will_be_stopped(&self, app: &App) -> Result<bool> {
        let mut db = self.store.read();
        // These reads follow a run's own order, so they see a run that moves on between them.
        let mut runs = db.deployments_in(app.entity.id, RunState::Pending).await?;
        runs.extend(db.deployments_in(app.entity.id, RunState::Running).await?);
        let app = db.get(app.entity.id).await?;
        runs.retain(|run| !run.awaiting_approval);
        let last = runs.iter().max_by_key(|run| run.entity.id);
        Ok(last.map_or(app.is_stopped(), |run| run.kind == RunKind::Stop))
    }

    /// Queues a new run that repeats a finished one.
    pub async fn retry(&self, caller: Caller, run: &str) -> Result<RunView> {
        let old = self.find_run(caller, run).await?;
        let app = self.store.read().get(old.app_id).await?;
        if !old.is_finished() {
            return Err(Problem::Conflict(format!("{} has not ended", old.entity.id)));
        }
        let mut run = Run { request: old.request.clone(), ..Run::new(&app, old.kind) };
        match old.kind {
            RunKind::Rollback => {
                let request = Rollback { to: old.release_version };
                return self.roll_back(caller, &app.name, request).await;
            }
            RunKind::Restart => {
                let options = RestartOptions { apply: old.request.apply };
                return self.start(caller, &app.name, options).await;
            }
            RunKind::Stop => return self.stop(caller, &app.name).await,
            // The new run names the commit, so that it does not record the branch as being there
            // again.
            RunKind::Deploy => {
                run.request.repeated_ref = old.request.repeated_ref.or(old.git_ref.clone());
                run.git_ref = old.commit_sha.map(|sha| sha.to_string()).or(old.git_ref);
            }
            RunKind::Check => {
                run.event = old.event;
                run.git_ref = old.git_ref;
                run.commit_sha = old.commit_sha;
                if run.request.fork {
                    run.await_approval();
                }
            }
        }
        self.queue(&app, run).await
    }

    /// Skips a canary's remaining pauses, so that the new release gets all the traffic.
    pub async fn promote(&self, caller: Caller, run: &str) -> Result<RunView> {
        let run = self.find_run(caller, run).await?;
        let mut tx = self.store.begin().await?;
        if run.is_finished() || tx.journal_entry::<CanaryReport>(run.entity.id).await?.is_none() {
            return Err(Problem::Conflict(format!("{} has no canary to promote", run.entity.id)));
        }
        tx.put_journal_entry(&run, &Promoted).await?;
        tx.commit().await?;
        Ok(run_view(&self.store, run).await?)
    }

    async fn queue(&self, app: &App, run: Run) -> Result<RunView> {
        let mut tx = self.store.begin().await?;
        variables::require_no_secrets(&mut tx, app, &run.request.env).await?;
        intake::enqueue(&mut tx, app, &run).await?;
        tx.commit().await?;
        Ok(run_view(&self.store, run).await?)
    }

    pub async fn approve(&self, caller: Caller, run: &str) -> Result<RunView> {
        let run = self.find_run(caller, run).await?;
        let approved = engine::approve(&self.store, run.entity.id).await?;
        let not_waiting =
            || Problem::Conflict(format!("{} is not waiting for approval", run.entity.id));
        Ok(run_view(&self.store, approved.ok_or_else(not_waiting)?).await?)
    }

    pub async fn cancel(&self, caller: Caller, run: &str) -> Result<RunView> {
        let id = self.find_run(caller, run).await?.entity.id;
        let cancelled = engine::cancel(&self.store, id).await?;
        let run = cancelled.ok_or_else(|| Problem::Conflict(format!("{id} has already ended")))?;
        Ok(run_view(&self.store, run).await?)
    }

    pub async fn run(&self, caller: Caller, run: &str) -> Result<RunView> {
        Ok(run_view(&self.store, self.find_run(caller, run).await?).await?)
    }

    pub async fn log(&self, caller: Caller, run: &str, options: LogOptions) -> Result<LogView> {
        let run = self.find_run(caller, run).await?;
        Ok(read_log(&self.store, run.entity.id, options).await?)
    }

    /// Lists an app's runs, releases or deliveries.
    pub async fn history<R: Record>(
        &self,
        caller: Caller,
        app: &str,
        paging: Paging<R>,
    ) -> Result<Page<R>> {
        let app = self.find_app(caller, app).await?;
        Ok(self.store.read().page(app.entity.id, &paging).await?)
    }

    pub async fn release(&self, caller: Caller, app: &str, version: &str) -> Result<Release> {
        let app = self.find_app(caller, app).await?;
        let missing = || Problem::NotFound(format!("{} has no release {version}", app.name));
        let number = version.trim_start_matches('v').parse().map_err(|_| missing())?;
        self.store.read().release(app.entity.id, number).await?.ok_or_else(missing)
    }
}

/// Whether the app has no running deployment, and no queued one that could start without approval.
async fn is_idle(db: &mut Reader, app: &App) -> Result<bool> {
    if !db.deployments_in(app.entity.id, RunState::Running).await?.is_empty() {
        return Ok(false);
    }
    let queued = db.deployments_in(app.entity.id, RunState::Pending).await?;
    Ok(queued.iter().all(|run| run.awaiting_approval))
}
