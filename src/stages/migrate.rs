//! `migrate`: runs `service.migrate` in the new artifact, on one server, while the old one serves.
//!
//! A migration is never undone, and never starts twice. Its task is created, then journalled, and
//! then started, so a repeat after a crash joins the task that is there.

use anyhow::{Context as _, Result, bail};
use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::{CancelPolicy, Context, CurrentWave, Outcome, Stage};
use crate::deploy::journal::Rollout;
use crate::deploy::workloads::migration;
use crate::deploy::{AppServer, Fault};
use crate::model::{Period, text};
use crate::pipeline::{Kind, Scope, Step};
use crate::store::JournalEntry;

pub const KIND: Kind = Kind {
    follows: Some(("configure", "it would have no variables")),
    precedes: Some("start"),
    keys: &["timeout", "when"],
    wrong_keys: &[("run", "put the command in `service.migrate`")],
    needs_workspace: false,
    ..Kind::new("migrate", Scope::Data)
};

pub struct Migrate;

/// Records that the migration's task exists on the server, and may have started.
#[derive(Serialize, Deserialize)]
struct TaskCreated;

impl JournalEntry for TaskCreated {
    const NAME: &'static str = "migration";
}

#[async_trait]
impl Stage for Migrate {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let rollout: Rollout = context.require_entry().await?;
        let Some(command) = &rollout.release.service.migrate else {
            return Ok(Outcome::Skipped("`service.migrate` is not set".into()));
        };
        let app_servers = AppServer::all(&context.services, &context.app).await?;
        let app_server = app_servers.first().context("the app has no server")?;
        let runtime = app_server.runtime(rollout.release.service.runtime).await?;
        let task = migration::id(context.run.entity.id);
        if context.read_entry::<TaskCreated>().await?.is_none() {
            runtime.begin(&task, &migration::spec(app_server, &rollout).await?).await?;
            context.write_entry(&TaskCreated).await?;
            context.say(format!("$ {}", text::first_line(&command.text())));
        }
        match runtime.join(&task, &*context.out).await? {
            Some(0) => Ok(Outcome::Done),
            Some(code) => bail!(Fault(format!("the migration exited with code {code}"))),
            None => bail!(
                "the migration was cut off, and its result is unknown: check the database, then \
                 deploy again"
            ),
        }
    }

    async fn abandon(&self, context: &Context) -> Result<()> {
        self.tidy(context).await
    }

    async fn tidy(&self, context: &Context) -> Result<()> {
        let CurrentWave { rollout, app_servers, .. } = context.current_wave().await?;
        if rollout.release.service.migrate.is_some()
            && let Some(app_server) = app_servers.first()
        {
            let runtime = app_server.runtime(rollout.release.service.runtime).await?;
            runtime.forget(&context.app, &migration::id(context.run.entity.id)).await?;
        }
        Ok(())
    }

    fn timeout(&self) -> Option<Period> {
        Some(Period::seconds(3600))
    }

    fn cancel_policy(&self, _: &Step) -> CancelPolicy {
        CancelPolicy::Uninterruptible
    }
}
