//! What a stage is given.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context as _, Result};

use super::facts::Rollout;
use super::{Adapters, Fault};
use crate::host::{Host, Output};
use crate::model::{App, Placement, Release, Run, RunKind, SecretKind, Server, Slot, Variables};
use crate::pipeline::Step;
use crate::router::{Router, Switching};
use crate::runtime::{Instance, Launch, Runtime};
use crate::store::{Fact, Store};
use crate::strategy::Wave;

pub struct Context {
    pub adapters: Arc<Adapters>,
    /// As they were when the stage began.
    pub run: Run,
    pub app: App,
    pub step: Step,
    pub out: Arc<dyn Output>,
}

/// One of the servers that a rollout goes to.
pub struct Target<'a> {
    app: &'a App,
    pub server: Server,
    pub placement: Placement,
    pub wave: Wave,
    pub switching: Switching,
    pub host: Arc<dyn Host>,
    pub runtime: Box<dyn Runtime>,
    pub router: Box<dyn Router>,
}

impl<'a> Target<'a> {
    fn instance(&self, slot: Slot) -> Instance<'a> {
        Instance { app: self.app, slot, port: self.placement.port(slot) }
    }

    pub fn new_instance(&self) -> Instance<'a> {
        self.instance(self.wave.start)
    }

    pub fn old_instance(&self) -> Option<Instance<'a>> {
        self.wave.retire.map(|slot| self.instance(slot))
    }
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

    pub async fn targets(&self, rollout: &Rollout) -> Result<Vec<Target<'_>>> {
        let mut targets = Vec::new();
        for (server, placement) in self.adapters.servers_of(self.app.entity.id).await? {
            let Some(part) = rollout.servers.iter().find(|part| part.server_id == server.entity.id)
            else {
                continue;
            };
            targets.push(Target {
                app: &self.app,
                wave: part.wave,
                switching: part.switching,
                host: self.adapters.host(&server),
                runtime: self.adapters.runtime(&server).await?,
                router: self.adapters.router(&server)?,
                server,
                placement,
            });
        }
        Ok(targets)
    }

    /// The release's own variables, and the app's secrets as they are now.
    pub async fn launch<'a>(
        &self,
        release: &'a Release,
        instance: Instance<'a>,
    ) -> Result<Launch<'a>> {
        let mut env = release.env.clone();
        env.extend(self.store().read().secrets(self.app.entity.id, SecretKind::Production).await?);
        env.insert("CUTOVER_APP".into(), self.app.name.clone());
        env.insert("CUTOVER_RELEASE".into(), format!("v{}", release.version));
        env.insert("CUTOVER_SLOT".into(), instance.slot.to_string());
        env.extend(release.commit_sha.iter().map(|sha| ("CUTOVER_COMMIT".into(), sha.to_string())));
        Ok(Launch { instance, release, env })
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
