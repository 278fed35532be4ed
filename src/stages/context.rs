//! What a stage is given.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use tokio_util::sync::CancellationToken;

use super::facts::Rollout;
use super::{Adapters, Fault, Target};
use crate::host::Output;
use crate::host::docker::{Engine, Registries};
use crate::model::{App, Event, Run, RunKind, SecretKind, Variables};
use crate::pipeline::Step;
use crate::store::{Fact, Store};
use crate::strategy::Wave;

pub struct Context {
    pub adapters: Arc<Adapters>,
    /// As they were when the stage began.
    pub run: Run,
    pub app: App,
    pub step: Step,
    pub out: Arc<dyn Output>,
    /// For a stage that cannot be interrupted as a whole, but can stop at some points.
    pub cancelled: CancellationToken,
}

impl Context {
    pub fn store(&self) -> &Store {
        &self.adapters.store
    }

    pub fn say(&self, text: impl AsRef<str>) {
        self.out.say(text.as_ref());
    }

    pub fn checkout(&self) -> PathBuf {
        self.adapters.checkout(self.run.entity.id)
    }

    pub async fn recall<F: Fact>(&self) -> Result<Option<F>> {
        self.store().read().fact(self.run.entity.id).await
    }

    /// A fact that an earlier stage must have left.
    pub async fn need<F: Fact>(&self) -> Result<F> {
        self.recall().await?.with_context(|| format!("the run has no {}", F::NAME))
    }

    /// The fact is on disk when this returns.
    pub async fn remember<F: Fact>(&self, fact: &F) -> Result<()> {
        let mut tx = self.store().begin().await?;
        tx.put_fact(&self.run, fact).await?;
        tx.commit().await
    }

    pub fn wave_index(&self) -> usize {
        self.step.wave.map_or(0, |place| place.index)
    }

    pub fn is_last_wave(&self) -> bool {
        self.step.wave.is_none_or(|place| place.is_last)
    }

    /// The rollout, this stage's wave of it, and the servers that it goes to.
    pub async fn wave(&self) -> Result<(Rollout, Wave, Vec<Target<'_>>)> {
        let rollout: Rollout = self.need().await?;
        let wave =
            rollout.waves.get(self.wave_index()).context("the rollout has no such wave")?.clone();
        Ok((rollout, wave, self.adapters.targets(&self.app).await?))
    }

    /// The builder, with the app's registry logins unless the run is a fork's.
    pub async fn builder(&self) -> Result<Engine> {
        let mut engine = self.adapters.fleet.builder().engine().await?;
        if !self.run.request.fork {
            engine.registries =
                Registries::from_credentials(&self.adapters.credentials(&self.app).await?);
        }
        Ok(engine)
    }

    /// How many connections to the app's servers have broken so far.
    pub async fn breaks(&self) -> u64 {
        let servers = self.adapters.servers_of(self.app.entity.id).await.unwrap_or_default();
        servers
            .iter()
            .filter_map(|(server, _)| self.adapters.fleet.host(server).ok())
            .map(|host| host.breaks())
            .sum()
    }

    /// The secrets that the stage names. A check has its own set, and a fork's has none.
    pub async fn stage_secrets(&self) -> Result<Variables> {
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
                (true, false) if self.run.event == Event::Manual => {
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
    pub fn cache_scope(&self) -> String {
        let trust = match (self.run.kind, self.run.request.fork) {
            (RunKind::Check, true) => "fork",
            (RunKind::Check, false) => "check",
            _ => "deploy",
        };
        format!("{}-{trust}", self.app.unique_name())
    }
}
