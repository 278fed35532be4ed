//! `run`: runs a repository's own commands in a container on the builder.
//!
//! A repeat removes what the last attempt left, and runs the commands from their start.

use anyhow::{Context as _, Result, bail};
use async_trait::async_trait;

use super::{Context, CurrentWave, Outcome, Stage};
use crate::deploy::Fault;
use crate::host::Dialer;
use crate::model::{Artifact, Period};
use crate::pipeline::{Kind, Scope};
use crate::runtime::job::{self, Job};

/// The exit code of a shell that cannot find a command.
const COMMAND_NOT_FOUND: i64 = 127;

pub const KIND: Kind = Kind {
    repeats: true,
    keys: &[
        "run",
        "image",
        "when",
        "env",
        "secrets",
        "timeout",
        "retries",
        "allow_failure",
        "cache",
        "services",
    ],
    ..Kind::new("run", Scope::Source)
};

pub struct Run;

#[async_trait]
impl Stage for Run {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let spec = &context.step.spec;
        let checkout = context.checkout();
        let app_dir = context.app.dir.as_deref().unwrap_or_default();
        let script = spec.run.as_ref().context("the stage has no `run`")?;
        let image = match &spec.image {
            Some(image) => image.clone(),
            None => {
                let built = context.read_entry::<Artifact>().await?;
                built.context("no image was built for the stage to run in")?.tag
            }
        };
        let mut env = context.run_variables();
        env.extend(spec.env.clone());
        env.extend(context.stage_secrets().await?);
        let job = Job {
            name: job_name(context),
            image: &image,
            script,
            env,
            checkout: spec.image.is_some().then_some((&*checkout, app_dir)),
            caches: &spec.cache,
            cache_scope: (!context.run.request.fork).then(|| context.cache_scope()),
            services: &spec.services,
            instance: new_instance(context).await?,
        };
        self.tidy(context).await?;
        context.say(format!("$ {}", script.text()));
        match job.run(&context.builder().await?, &*context.out).await? {
            0 => {
                self.tidy(context).await?;
                Ok(Outcome::Done)
            }
            COMMAND_NOT_FOUND if spec.image.is_none() => bail!(Fault(
                "a command was not found: the built image has only what the Dockerfile put there; \
                 with `image:`, a stage gets the checkout"
                    .into()
            )),
            code => bail!(Fault(format!("the command exited with code {code}"))),
        }
    }

    async fn abandon(&self, context: &Context) -> Result<()> {
        self.tidy(context).await
    }

    async fn tidy(&self, context: &Context) -> Result<()> {
        job::remove(&context.builder().await?, &job_name(context)).await
    }

    fn timeout(&self) -> Option<Period> {
        Some(Period::seconds(3600))
    }
}

fn job_name(context: &Context) -> String {
    format!("cutover-{}-{}", context.run.entity.id, context.step.name.replace('#', ".."))
}

/// For a stage inside a wave, a way to connect to the newest instance on the app's first server.
async fn new_instance(context: &Context) -> Result<Option<Dialer>> {
    let Some(position) = context.step.wave else { return Ok(None) };
    let CurrentWave { rollout, app_servers, .. } = context.current_wave().await?;
    let Some((app_server, seat)) = app_servers.first().zip(rollout.started_web(position.index))
    else {
        return Ok(None);
    };
    // A stage that runs after a failure finds the instance gone, and runs without it.
    Ok(app_server.replica_set(&rollout.release).await?.probe(seat).dialer().await.ok())
}
