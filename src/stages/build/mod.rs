//! `build`: builds the Dockerfile into an image with the run's own tag.
//!
//! A repeat builds the same tag again, mostly from the cache. The tag goes unless a release has it.

mod args;

use std::path::{Path, PathBuf};

use anyhow::Result;
use async_trait::async_trait;

use super::{Context, Outcome, Stage};
use crate::deploy::Fault;
use crate::model::{Artifact, Period, Timestamp, text};
use crate::pipeline::{Kind, Scope};
use crate::runtime::builder::{self, BuildFailed, Trace};
use crate::source::inside;

pub const KIND: Kind = Kind {
    keys: &[
        "dockerfile",
        "dockerfile_inline",
        "image",
        "context",
        "target",
        "args",
        "secrets",
        "timeout",
        "retries",
    ],
    ..Kind::new("build", Scope::Source)
};

pub struct Build;

#[async_trait]
impl Stage for Build {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let (spec, checkout) = (&context.step.spec, context.checkout());
        let find = |path: &Path| inside(&checkout, path).map_err(|error| Fault(error.to_string()));
        let missing = |what: &str, path: &Path| {
            Fault(format!("the {what} {} is not in the commit", path.display()))
        };

        let dir = PathBuf::from(context.app.dir.clone().unwrap_or_default());
        let folder = spec.context.as_ref().map_or(dir.clone(), |folder| dir.join(folder));
        let dockerfile =
            spec.dockerfile.as_ref().map_or(folder.join("Dockerfile"), |file| dir.join(file));
        let ignore_file = find(&dockerfile.with_added_extension("dockerignore"))?;
        let recipe = match (&spec.dockerfile_inline, &spec.dockerfile) {
            (Some(inline), None) => inline.clone(),
            _ => {
                let path = find(&dockerfile)?
                    .filter(|path| path.is_file())
                    .ok_or_else(|| missing("file", &dockerfile))?;
                text::decode(&tokio::fs::read(path).await?)
                    .map_err(|mistake| Fault(format!("{}: {mistake}", dockerfile.display())))?
            }
        };
        let args = args::resolve(context, &recipe).await?;
        let build = builder::Build {
            tag: Artifact::tag_for(&context.app, &context.run),
            context: find(&folder)?
                .filter(|path| path.is_dir())
                .ok_or_else(|| missing("folder", &folder))?,
            dockerfile: recipe,
            ignore_file: ignore_file.or(find(&folder.join(".dockerignore"))?),
            target: spec.target.clone(),
            args: args.values,
            secrets: context.stage_secrets().await?,
            cache_scope: context.cache_scope(),
        };
        let mut trace = Trace {
            node: context.services.node.name.clone(),
            from: Timestamp::now(),
            until: Timestamp::now(),
            steps: Vec::new(),
        };
        let built =
            builder::build(&context.builder().await?, build, &mut trace.steps, &*context.out).await;
        context.remember(&Trace { until: Timestamp::now(), ..trace }).await?;
        let artifact = built.map_err(|error| {
            if error.is::<BuildFailed>() { Fault(error.to_string()).into() } else { error }
        })?;
        context.remember(&Artifact { build_variables: args.from_variables, ..artifact }).await?;
        Ok(Outcome::Done)
    }

    async fn is_lost(&self, context: &Context) -> Result<bool> {
        let tag = Artifact::tag_for(&context.app, &context.run);
        // A builder that does not answer is for the next stage to report.
        let image = async { context.builder().await?.image(&tag).await };
        Ok(context.wants_workspace().await? && matches!(image.await, Ok(None)))
    }

    async fn tidy(&self, context: &Context) -> Result<()> {
        discard_unreleased(context).await
    }

    fn timeout(&self) -> Option<Period> {
        Some(Period::seconds(3600))
    }
}

pub async fn discard_unreleased(context: &Context) -> Result<()> {
    if context.run.release_version.is_some() {
        return Ok(());
    }
    context.builder().await?.untag(&Artifact::tag_for(&context.app, &context.run)).await
}
