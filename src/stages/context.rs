//! The context that the engine passes to a stage.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context as _, Result, bail};
use tokio_util::sync::CancellationToken;

use crate::deploy::journal::Rollout;
use crate::deploy::{AppServer, Fault, Services, repos};
use crate::host::Output;
use crate::host::docker::{Docker, RegistryCredentials};
use crate::model::{App, Artifact, Run, RunKind, SecretKind, StageRecord, Trigger, Variables};
use crate::pipeline::{Pipeline, PluginNames, Step};
use crate::store::{Database, JournalEntry, Store};
use crate::strategy::Wave;

/// What a stage can read and use: its run, its options, its log and the commit's files.
pub struct Context {
    pub(crate) services: Arc<Services>,
    pub(crate) plugin_names: Arc<PluginNames>,
    /// The run as it was when the stage started.
    pub(crate) run: Run,
    /// The app as it was when the stage started.
    pub(crate) app: App,
    pub(crate) step: Step,
    /// The stage's log.
    pub(crate) out: Arc<dyn Output>,
    /// Lets an uninterruptible stage stop at the points where that is safe.
    pub(crate) cancelled: CancellationToken,
}

/// What the stages from `start` to `drain` work on.
pub(crate) struct CurrentWave<'a> {
    pub rollout: Rollout,
    pub wave: Wave,
    pub app_servers: Vec<AppServer<'a>>,
}

impl Context {
    /// The name of the app that the run belongs to.
    pub fn app_name(&self) -> &str {
        &self.app.name
    }

    /// The run's id, such as `run_01h455vb4pex5vsknk084sn02q`.
    pub fn run_id(&self) -> String {
        self.run.entity.id.to_string()
    }

    /// The full SHA of the run's commit, if it has one.
    pub fn commit(&self) -> Option<&str> {
        self.run.commit_sha.as_ref().map(|sha| sha.as_str())
    }

    /// Whether the run is a check, and so deploys nothing.
    pub fn is_check(&self) -> bool {
        !self.run.is_deployment()
    }

    /// The value of one of the stage's `with` options.
    pub fn option(&self, name: &str) -> Option<&str> {
        self.step.spec.with.get(name).map(String::as_str)
    }

    /// Cutover's database, for the tables that an extension's migrations create.
    pub fn database(&self) -> Database {
        Database(self.store().clone())
    }

    /// Writes a line to the stage's log, with secrets masked.
    pub fn say(&self, text: impl AsRef<str>) {
        self.out.say(text.as_ref());
    }

    /// The folder with the commit's files. Symbolic links among them can lead anywhere.
    pub fn checkout(&self) -> PathBuf {
        repos::checkout_dir(&self.services, self.run.entity.id)
    }

    pub(crate) fn store(&self) -> &Store {
        &self.services.store
    }

    /// Reads an entry of the run's journal.
    pub(crate) async fn read_entry<E: JournalEntry>(&self) -> Result<Option<E>> {
        self.store().read().journal_entry(self.run.entity.id).await
    }

    /// Reads a journal entry that an earlier stage must have written.
    pub(crate) async fn require_entry<E: JournalEntry>(&self) -> Result<E> {
        self.read_entry().await?.with_context(|| format!("the run has no {}", E::NAME))
    }

    /// Writes an entry to the run's journal. It is on disk when this returns.
    pub(crate) async fn write_entry<E: JournalEntry>(&self, entry: &E) -> Result<()> {
        self.store().put_journal_entry(&self.run, entry).await
    }

    /// Whether a stage that has not finished may need the checkout or the built image.
    pub(crate) async fn is_workspace_needed(&self) -> Result<bool> {
        let records: Vec<StageRecord> = self.store().read().owned(self.run.entity.id).await?;
        let is_unfinished = |step: &Step| {
            records.iter().any(|record| record.name == step.name && !record.state.is_finished())
        };
        let steps = self.require_entry::<Pipeline>().await?.steps;
        let needs_workspace = |step: &Step| {
            self.plugin_names.kind(&step.uses).is_none_or(|kind| kind.needs_workspace)
        };
        Ok(steps.iter().any(|step| is_unfinished(step) && needs_workspace(step)))
    }

    pub(crate) fn wave_index(&self) -> usize {
        self.step.wave.map_or(0, |position| position.index)
    }

    pub(crate) fn is_last_wave(&self) -> bool {
        self.step.wave.is_none_or(|position| position.is_last)
    }

    /// Reads the rollout, this stage's wave of it, and the app's servers.
    pub(crate) async fn current_wave(&self) -> Result<CurrentWave<'_>> {
        let rollout: Rollout = self.require_entry().await?;
        let wave =
            rollout.waves.get(self.wave_index()).context("the rollout has no such wave")?.clone();
        let app_servers = AppServer::all(&self.services, &self.app).await?;
        Ok(CurrentWave { rollout, wave, app_servers })
    }

    /// Connects to the builder, with the app's registry credentials unless the run is a fork's.
    pub(crate) async fn builder(&self) -> Result<Docker> {
        let mut docker = self.services.connections.builder().docker().await?;
        if !self.run.request.fork {
            let credentials = repos::credentials(self.store(), &self.app).await?;
            docker.registries = RegistryCredentials::from_credentials(&credentials);
        }
        Ok(docker)
    }

    /// The tag of the run's own image on the builder.
    pub(crate) fn image_tag(&self) -> String {
        Artifact::tag_for(&self.app, &self.run)
    }

    /// Removes the run's image tag from the builder, unless the image has become a release.
    pub(crate) async fn untag_unreleased_image(&self) -> Result<()> {
        if self.run.release_version.is_some() {
            return Ok(());
        }
        self.builder().await?.untag(&self.image_tag()).await
    }

    /// How many connections to the app's servers have broken so far.
    pub(crate) async fn disconnect_count(&self) -> u64 {
        let servers = self.store().read().servers_of(self.app.entity.id).await.unwrap_or_default();
        servers
            .iter()
            .filter_map(|(server, _)| self.services.connections.host(server).ok())
            .map(|host| host.disconnect_count())
            .sum()
    }

    /// The variables that describe the run to the repository's own commands.
    pub(crate) fn run_variables(&self) -> Variables {
        let Self { app, run, .. } = self;
        let values = [
            ("CI", Some("true".into())),
            ("CUTOVER_APP", Some(app.name.clone())),
            ("CUTOVER_RUN", Some(run.entity.id.to_string())),
            ("CUTOVER_KIND", Some(run.kind.to_string())),
            ("CUTOVER_EVENT", Some(run.event.to_string())),
            ("CUTOVER_COMMIT", run.commit_sha.as_ref().map(ToString::to_string)),
            ("CUTOVER_BRANCH", run.branch().map(String::from)),
            ("CUTOVER_TAG", run.tag().map(String::from)),
        ];
        values.into_iter().filter_map(|(name, value)| Some((name.into(), value?))).collect()
    }

    /// The secrets that the stage lists. Checks have a separate set, and a fork's check gets none.
    pub(crate) async fn stage_secrets(&self) -> Result<Variables> {
        let listed = &self.step.spec.secrets;
        let is_check = self.run.kind == RunKind::Check;
        let kind = if is_check { SecretKind::Check } else { SecretKind::Production };
        let mut secrets = self.store().read().secrets(self.app.entity.id, kind).await?;
        secrets.retain(|name, _| listed.contains(name) && !self.run.request.fork);
        for name in listed.iter().filter(|name| !secrets.contains_key(*name)) {
            let command = format!("cutover secret set {} {name}", self.app.name);
            if !is_check {
                bail!(Fault(format!("the secret {name} is not set: run `{command}`")));
            }
            let reason = if self.run.request.fork {
                "a fork's check gets no secrets".into()
            } else if self.run.event == Trigger::Manual {
                "it is not in the environment".into()
            } else {
                format!("checks get only secrets from `{command} --checks`")
            };
            self.say(format!("{name} is left unset: {reason}"));
        }
        Ok(secrets)
    }

    /// The name of the caches that the run may use. A check cannot write to a deploy's caches.
    pub(crate) fn cache_scope(&self) -> String {
        let trust_level = match self.run.kind {
            RunKind::Check if self.run.request.fork => "fork",
            RunKind::Check => "check",
            RunKind::Deploy | RunKind::Rollback | RunKind::Restart | RunKind::Stop => "deploy",
        };
        format!("{}-{trust_level}", self.app.unique_name())
    }
}
