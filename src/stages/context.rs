//! What a stage is given.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use tokio_util::sync::CancellationToken;

use crate::deploy::journal::Rollout;
use crate::deploy::repos;
use crate::deploy::{AppServer, Fault, Services};
use crate::host::Output;
use crate::host::docker::{Docker, RegistryCredentials};
use crate::model::{App, Run, RunKind, SecretKind, StageRecord, Trigger, Variables};
use crate::pipeline::{Pipeline, PluginNames, Step};
use crate::store::{Database, JournalEntry, Store};
use crate::strategy::Wave;

/// What a [`Stage`](super::Stage) is given.
pub struct Context {
    pub(crate) services: Arc<Services>,
    pub(crate) plugin_names: Arc<PluginNames>,
    /// As they were when the stage began.
    pub(crate) run: Run,
    pub(crate) app: App,
    pub(crate) step: Step,
    pub(crate) out: Arc<dyn Output>,
    /// For a stage that cannot be interrupted as a whole, but can stop at some points.
    pub(crate) cancelled: CancellationToken,
}

impl Context {
    pub(crate) fn store(&self) -> &Store {
        &self.services.store
    }

    pub fn app_name(&self) -> &str {
        &self.app.name
    }

    pub fn run_id(&self) -> String {
        self.run.entity.id.to_string()
    }

    pub fn commit(&self) -> Option<&str> {
        self.run.commit_sha.as_ref().map(|sha| sha.as_str())
    }

    /// Whether the run is a check, and so deploys nothing.
    pub fn is_check(&self) -> bool {
        !self.run.is_deployment()
    }

    /// One of the stage's `with` options.
    pub fn option(&self, name: &str) -> Option<&str> {
        self.step.spec.with.get(name).map(String::as_str)
    }

    pub fn database(&self) -> Database {
        Database(self.store().clone())
    }

    /// Writes to the stage's log, with secrets masked.
    pub fn say(&self, text: impl AsRef<str>) {
        self.out.say(text.as_ref());
    }

    /// The commit's files. Symbolic links among them can lead anywhere.
    pub fn checkout(&self) -> PathBuf {
        repos::checkout_dir(&self.services, self.run.entity.id)
    }

    pub(crate) async fn recall<F: JournalEntry>(&self) -> Result<Option<F>> {
        self.store().read().journal_entry(self.run.entity.id).await
    }

    /// A fact that an earlier stage must have left.
    pub(crate) async fn need<F: JournalEntry>(&self) -> Result<F> {
        self.recall().await?.with_context(|| format!("the run has no {}", F::NAME))
    }

    /// The fact is on disk when this returns.
    pub(crate) async fn remember<F: JournalEntry>(&self, fact: &F) -> Result<()> {
        let mut tx = self.store().begin().await?;
        tx.put_journal_entry(&self.run, fact).await?;
        tx.commit().await
    }

    /// Whether a stage that has not ended may need the checkout or the built image.
    pub(crate) async fn wants_workspace(&self) -> Result<bool> {
        let records: Vec<StageRecord> = self.store().read().owned(self.run.entity.id).await?;
        let is_open = |step: &Step| {
            records.iter().any(|record| record.name == step.name && !record.state.is_finished())
        };
        let steps = self.need::<Pipeline>().await?.steps;
        let needs_workspace = |step: &Step| {
            self.plugin_names.kind(&step.uses).is_none_or(|kind| kind.needs_workspace)
        };
        Ok(steps.iter().any(|step| is_open(step) && needs_workspace(step)))
    }

    pub(crate) fn wave_index(&self) -> usize {
        self.step.wave.map_or(0, |place| place.index)
    }

    pub(crate) fn is_last_wave(&self) -> bool {
        self.step.wave.is_none_or(|place| place.is_last)
    }

    /// The rollout, this stage's wave of it, and the servers that it goes to.
    pub(crate) async fn wave(&self) -> Result<(Rollout, Wave, Vec<AppServer<'_>>)> {
        let rollout: Rollout = self.need().await?;
        let wave =
            rollout.waves.get(self.wave_index()).context("the rollout has no such wave")?.clone();
        Ok((rollout, wave, AppServer::all(&self.services, &self.app).await?))
    }

    /// The builder, with the app's registry logins unless the run is a fork's.
    pub(crate) async fn builder(&self) -> Result<Docker> {
        let mut docker = self.services.connections.builder().docker().await?;
        if !self.run.request.fork {
            docker.registries = RegistryCredentials::from_credentials(
                &repos::credentials(&self.services.store, &self.app).await?,
            );
        }
        Ok(docker)
    }

    /// How many connections to the app's servers have broken so far.
    pub(crate) async fn disconnect_count(&self) -> u64 {
        let servers =
            self.services.store.read().servers_of(self.app.entity.id).await.unwrap_or_default();
        servers
            .iter()
            .filter_map(|(server, _)| self.services.connections.host(server).ok())
            .map(|host| host.disconnect_count())
            .sum()
    }

    /// The secrets that the stage names. A check has its own set, and a fork's has none.
    pub(crate) async fn stage_secrets(&self) -> Result<Variables> {
        let wanted = &self.step.spec.secrets;
        let is_check = self.run.kind == RunKind::Check;
        let kind = if is_check { SecretKind::Check } else { SecretKind::Production };
        let mut secrets = self.store().read().secrets(self.app.entity.id, kind).await?;
        secrets.retain(|name, _| wanted.contains(name) && !self.run.request.fork);
        for name in wanted.iter().filter(|name| !secrets.contains_key(*name)) {
            let set = format!("cutover secret set {} {name}", self.app.name);
            match (is_check, self.run.request.fork) {
                (false, _) => {
                    return Err(Fault(format!("the secret {name} is not set: run `{set}`")).into());
                }
                (true, true) => {
                    self.say(format!("{name} is left unset: a fork's check gets no secrets"))
                }
                (true, false) if self.run.event == Trigger::Manual => {
                    self.say(format!("{name} is left unset: it is not in the environment"))
                }
                (true, false) => self.say(format!(
                    "{name} is left unset: checks get only secrets from `{set} --checks`"
                )),
            }
        }
        Ok(secrets)
    }

    /// Names the caches that the run may use. No check can leave anything in a deploy's.
    pub(crate) fn cache_scope(&self) -> String {
        let trust = match (self.run.kind, self.run.request.fork) {
            (RunKind::Check, true) => "fork",
            (RunKind::Check, false) => "check",
            (RunKind::Deploy | RunKind::Rollback | RunKind::Restart | RunKind::Stop, _) => "deploy",
        };
        format!("{}-{trust}", self.app.unique_name())
    }
}
