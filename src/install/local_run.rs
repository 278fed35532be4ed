//! A local run: a check of a working copy, with the usual engine and stages but with no server and
//! no database file.

use std::path::Path;

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::Home;
use crate::deploy::{Plugins, repos};
use crate::engine::progress::{self, LogOptions, LogView};
use crate::engine::{self, Engine, intake};
use crate::model::{App, Id, Run, RunKind, SecretKind, StageRecord, StageState, Tenant};
use crate::pipeline::{Pipeline, WhenContext};
use crate::source::local::WorkingCopy;
use crate::stages::Stages;
use crate::store::{CORE, MIGRATIONS, Store};

/// A local run in progress. Dropping it stops the engine and deletes its temporary data folder.
pub struct LocalRun {
    store: Store,
    run: Id<Run>,
    _work: AbortOnDropHandle<()>,
    _data: tempfile::TempDir,
}

impl LocalRun {
    /// Starts the check stages of `pipeline` on the app in `dir`. `secret` looks secrets up by
    /// name.
    pub async fn start(
        pipeline: Pipeline,
        dir: &Path,
        stages: Stages,
        plugins: Plugins,
        secret: impl Fn(&str) -> Option<String>,
    ) -> Result<Self> {
        let copy = WorkingCopy::around(dir)?;
        let dir = dir.canonicalize()?;
        let data = tempfile::tempdir()?;
        let home = Home {
            data: data.path().into(),
            database_url: Some("memory".into()),
            secret_key: None,
        };
        let installation = home.open().await?;
        installation.store.migrate_up(&[(CORE.into(), MIGRATIONS.into())]).await?;
        let (services, operator) = installation.set_up(plugins, None).await?;
        let app = working_copy_app(operator, &copy, &dir)?;
        let git_ref = copy.branch.as_ref().map(|branch| format!("refs/heads/{branch}"));
        let run = Run { git_ref, ..Run::new(&app, RunKind::Check) };
        let mut plan = pipeline.for_check();
        plan.mark_skipped(&WhenContext {
            event: run.event,
            branch: run.branch(),
            tag: None,
            changed: None,
        });
        copy.copy_to(&repos::checkout_dir(&services, run.entity.id))?;

        let store = services.store.clone();
        let mut tx = store.begin().await?;
        tx.insert(&app).await?;
        for name in plan.steps.iter().flat_map(|step| &step.spec.secrets) {
            if let Some(value) = secret(name) {
                tx.put_secret(&app, SecretKind::Check, name, &value).await?;
            }
        }
        intake::enqueue(&mut tx, &app, &run).await?;
        tx.put_journal_entry(&run, &plan).await?;
        // The root stage would check out a commit. The copy of the working tree replaces that.
        let added_by_repository = false;
        let mut root = StageRecord::new(&run, &plan.steps[0].name, added_by_repository);
        root.set_state(StageState::Skipped, Some("the working copy is used".into()));
        tx.insert(&root).await?;
        tx.commit().await?;

        let engine = Engine::new(services, stages);
        let work = AbortOnDropHandle::new(tokio::spawn(engine.work(CancellationToken::new())));
        Ok(Self { store, run: run.entity.id, _work: work, _data: data })
    }

    pub async fn log(&self, after: u64) -> Result<LogView> {
        progress::read_log(&self.store, self.run, LogOptions { after, wait: true }).await
    }

    pub async fn cancel(&self) -> Result<()> {
        engine::cancel(&self.store, self.run).await?;
        Ok(())
    }
}

/// Returns the app that represents `dir`, a folder of the working copy.
fn working_copy_app(operator: Id<Tenant>, copy: &WorkingCopy, dir: &Path) -> Result<App> {
    let mut app = App::new(operator, "working-copy", &copy.root.to_string_lossy(), "");
    let relative = dir.strip_prefix(&copy.root)?;
    app.dir = Some(relative.to_str().context("the folder's name is not UTF-8")?.into());
    // The same folder gets the same app id each time, so that it finds its caches again.
    app.entity.id = Id::derived_from(&Sha256::digest(dir.as_os_str().as_encoded_bytes()).into());
    Ok(app)
}
