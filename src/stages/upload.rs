//! `upload`: makes sure that each server has the artifact, be it built, named or kept from before.
//!
//! It only ever adds an image under a tag of Cutover's own, so it can be repeated.

use anyhow::{Context as _, Result};
use async_trait::async_trait;
use futures_util::future::try_join_all;

use super::{Context, Outcome, Stage, build};
use crate::model::{Artifact, Period, Release, RunKind};
use crate::runtime::builder;

pub struct Upload;

#[async_trait]
impl Stage for Upload {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let Context { adapters, app, run, out, .. } = context;
        let artifact = if run.kind == RunKind::Rollback {
            rollback_target(context).await?.artifact
        } else if let Some(image) = &run.request.image {
            let artifact = builder::adopt(
                adapters.builder().await?,
                image,
                Artifact::tag_for(app, run),
                &**out,
            )
            .await?;
            context.remember(&artifact).await?;
            artifact
        } else {
            context.need().await?
        };
        let servers = adapters.servers_of(app.entity.id).await?;
        let artifact = &artifact;
        let send = |(server, _)| async move {
            adapters.runtime(&server).await?.receive(artifact, &**out).await
        };
        try_join_all(servers.into_iter().map(send)).await?;
        Ok(Outcome::Done)
    }

    async fn tidy(&self, context: &Context) -> Result<()> {
        match context.run.request.image {
            Some(_) => build::discard_unreleased(context).await,
            None => Ok(()),
        }
    }

    fn timeout(&self) -> Option<Period> {
        Some(Period::seconds(3600))
    }
}

pub async fn rollback_target(context: &Context) -> Result<Release> {
    let version = context.run.release_version.context("the rollback names no release")?;
    let release = context.store().read().release(context.app.entity.id, version).await?;
    release.with_context(|| format!("v{version} is no longer kept"))
}
