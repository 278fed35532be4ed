//! `run`: a repository's own commands, in a container on the builder.
//!
//! A repeat removes what the last attempt left, and runs the commands from their start.

use anyhow::{Context as _, Result};
use async_trait::async_trait;

use super::{Context, Outcome, Stage};
use crate::deploy::Fault;
use crate::host::Dialer;
use crate::model::{Artifact, Period, Variables};
use crate::pipeline::{Kind, Scope};
use crate::runtime::job::{self, Job};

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
        let (spec, checkout) = (&context.step.spec, context.checkout());
        let script = spec.run.as_ref().context("the stage has no `run`")?;
        let image = match &spec.image {
            Some(image) => image.clone(),
            None => {
                context
                    .recall::<Artifact>()
                    .await?
                    .context("no image was built for it to run in")?
                    .tag
            }
        };
        let mut env = about_the_run(context);
        env.extend(spec.env.clone());
        env.extend(context.stage_secrets().await?);
        let job = Job {
            name: job_name(context),
            image: &image,
            script,
            env,
            checkout: spec
                .image
                .as_ref()
                .map(|_| (&*checkout, context.app.dir.as_deref().unwrap_or_default())),
            caches: &spec.cache,
            cache_scope: (!context.run.request.fork).then(|| context.cache_scope()),
            services: &spec.services,
            instance: new_instance(context).await?,
        };
        self.tidy(context).await?;
        context.say(format!("$ {}", script.text()));
        match job.run(&context.builder().await?, &*context.out).await? {
            0 => self.tidy(context).await.map(|()| Outcome::Done),
            127 if spec.image.is_none() => {
                let hint = "the built image has only what the Dockerfile put there; with `image:`, a stage gets the checkout";
                Err(Fault(format!("a command was not found: {hint}")).into())
            }
            code => Err(Fault(format!("the command exited with code {code}")).into()),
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

/// For a stage inside a wave: the newest instance on the app's first server.
async fn new_instance(context: &Context) -> Result<Option<Dialer>> {
    let Some(place) = context.step.wave else { return Ok(None) };
    let (rollout, _, targets) = context.wave().await?;
    let Some((target, seat)) = targets.first().zip(rollout.started_web(place.index)) else {
        return Ok(None);
    };
    // A stage that is there for failures runs when the instance is gone.
    Ok(target.replica_set(&rollout.release).await?.probe(seat).dialer().await.ok())
}

pub fn about_the_run(Context { app, run, .. }: &Context) -> Variables {
    let known = [
        ("CI", Some("true".into())),
        ("CUTOVER_APP", Some(app.name.clone())),
        ("CUTOVER_RUN", Some(run.entity.id.to_string())),
        ("CUTOVER_KIND", Some(run.kind.to_string())),
        ("CUTOVER_EVENT", Some(run.event.to_string())),
        ("CUTOVER_COMMIT", run.commit_sha.as_ref().map(ToString::to_string)),
        ("CUTOVER_BRANCH", run.branch().map(String::from)),
        ("CUTOVER_TAG", run.tag().map(String::from)),
    ];
    known.into_iter().filter_map(|(name, value)| Some((name.into(), value?))).collect()
}
