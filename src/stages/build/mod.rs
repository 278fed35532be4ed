//! `build`: builds the Dockerfile into an image with the run's own tag.
//!
//! A repeat builds the same tag again, mostly from the cache. When the run ends, the tag is removed
//! unless the image has become a release.

mod args;

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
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
        let spec = &context.step.spec;
        let app_dir = PathBuf::from(context.app.dir.clone().unwrap_or_default());
        let build_dir = spec.context.as_ref().map_or(app_dir.clone(), |dir| app_dir.join(dir));
        let dockerfile_path = match &spec.dockerfile {
            Some(file) => app_dir.join(file),
            None => build_dir.join("Dockerfile"),
        };
        let own_ignore_file = find(context, &dockerfile_path.with_added_extension("dockerignore"))?;
        let dockerfile = match (&spec.dockerfile_inline, &spec.dockerfile) {
            (Some(inline), None) => inline.clone(),
            _ => read_text(context, &dockerfile_path).await?,
        };
        let args = args::resolve(context, &dockerfile).await?;
        let Some(build_context) = find(context, &build_dir)?.filter(|path| path.is_dir()) else {
            bail!(Fault(format!("the folder {} is not in the commit", build_dir.display())));
        };
        let build = builder::Build {
            tag: context.image_tag(),
            context: build_context,
            dockerfile,
            ignore_file: own_ignore_file.or(find(context, &build_dir.join(".dockerignore"))?),
            target: spec.target.clone(),
            args: args.values,
            secrets: context.stage_secrets().await?,
            cache_scope: context.cache_scope(),
        };
        let artifact = build_and_trace(context, build).await?;
        context.write_entry(&Artifact { build_variables: args.from_variables, ..artifact }).await?;
        Ok(Outcome::Done)
    }

    async fn is_lost(&self, context: &Context) -> Result<bool> {
        // If the builder does not answer, the next stage reports that.
        let image = async { context.builder().await?.image(&context.image_tag()).await };
        Ok(context.is_workspace_needed().await? && matches!(image.await, Ok(None)))
    }

    async fn tidy(&self, context: &Context) -> Result<()> {
        context.untag_unreleased_image().await
    }

    fn timeout(&self) -> Option<Period> {
        Some(Period::seconds(3600))
    }
}

/// The real path of a file or folder of the commit. It is an error if that leaves the checkout.
fn find(context: &Context, path: &Path) -> Result<Option<PathBuf>, Fault> {
    inside(&context.checkout(), path).map_err(|error| Fault(error.to_string()))
}

async fn read_text(context: &Context, path: &Path) -> Result<String> {
    let Some(file) = find(context, path)?.filter(|path| path.is_file()) else {
        bail!(Fault(format!("the file {} is not in the commit", path.display())));
    };
    let bytes = tokio::fs::read(file).await?;
    Ok(text::decode(&bytes).map_err(|error| Fault(format!("{}: {error}", path.display())))?)
}

/// Builds the image. Even if that fails, it journals the steps that the build used, which the
/// garbage collector needs to tell whose build cache is whose.
async fn build_and_trace(context: &Context, build: builder::Build) -> Result<Artifact> {
    let from = Timestamp::now();
    let mut steps = Vec::new();
    let built = builder::build(&context.builder().await?, build, &mut steps, &*context.out).await;
    let node = context.services.node.name.clone();
    context.write_entry(&Trace { node, from, until: Timestamp::now(), steps }).await?;
    match built {
        Err(error) if error.is::<BuildFailed>() => bail!(Fault(error.to_string())),
        built => built,
    }
}
