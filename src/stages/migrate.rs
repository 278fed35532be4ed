//! `migrate`: runs `service.migrate` in the new artifact, on one server, while the old one serves.
//!
//! It is never undone, and never begun twice: a repeat rejoins the one that was begun. It is made
//! ready before it is journalled, so after a crash the server can tell whether it has started.

use anyhow::{Context as _, Result};
use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use super::{CancelPolicy, Context, Outcome, Stage};
use crate::deploy::AppServer;
use crate::deploy::Fault;
use crate::deploy::journal::Rollout;
use crate::deploy::workloads::migration;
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

#[derive(Serialize, Deserialize)]
struct Begun;

impl JournalEntry for Begun {
    const NAME: &'static str = "migration";
}

#[async_trait]
impl Stage for Migrate {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let rollout: Rollout = context.need().await?;
        let Some(command) = &rollout.release.service.migrate else {
            return Ok(Outcome::Skipped("`service.migrate` is not set".into()));
        };
        let targets = AppServer::all(&context.services, &context.app).await?;
        let target = targets.first().context("the app has no server")?;
        let runtime = target.runtime(rollout.release.service.runtime).await?;
        let task = migration::id(context.run.entity.id);
        if context.recall::<Begun>().await?.is_none() {
            runtime.begin(&task, &migration::spec(target, &rollout).await?).await?;
            context.remember(&Begun).await?;
            context.say(format!("$ {}", text::first_line(&command.text())));
        }
        let unknown = "the migration was cut off, and its result is unknown: check the database, then deploy again";
        match runtime.join(&task, &*context.out).await?.context(unknown)? {
            0 => Ok(Outcome::Done),
            code => Err(Fault(format!("the migration exited with code {code}")).into()),
        }
    }

    async fn abandon(&self, context: &Context) -> Result<()> {
        self.tidy(context).await
    }

    async fn tidy(&self, context: &Context) -> Result<()> {
        let (rollout, _, targets) = context.wave().await?;
        if rollout.release.service.migrate.is_some()
            && let Some(target) = targets.first()
        {
            let runtime = target.runtime(rollout.release.service.runtime).await?;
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
