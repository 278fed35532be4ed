//! `upload`: makes sure that each server has the artifact, whether it was built, pulled or kept.
//!
//! It can be repeated, since it only adds an artifact under the run's own tag. When the run ends,
//! the artifact is removed from the servers unless it has become a release.

mod image_check;

use anyhow::{Context as _, Result};
use async_trait::async_trait;
use futures_util::future::try_join_all;

use super::{Context, Outcome, Stage};
use crate::deploy::{each, run_release};
use crate::model::{Artifact, Period, RunKind, Server, Service};
use crate::pipeline::{Kind, Scope};
use crate::runtime::builder;

pub const KIND: Kind = Kind {
    follows: Some(("build", "there would be nothing to upload")),
    keys: &["timeout", "retries"],
    ..Kind::new("upload", Scope::Server)
};

pub struct Upload;

#[async_trait]
impl Stage for Upload {
    async fn run(&self, context: &Context) -> Result<Outcome> {
        let Context { app, run, .. } = context;
        let store = context.store();
        if run.kind == RunKind::Stop {
            return Ok(Outcome::Skipped("no instance is going to start".into()));
        }
        if run_release::is_standby(store, app, run).await? {
            return Ok(Outcome::Skipped("the release is still running".into()));
        }
        if run.kind == RunKind::Deploy {
            let artifact = new_artifact(context).await?;
            let service = run_release::new_settings(store, app, run).await?;
            image_check::check(context, &artifact, &service).await?;
            upload(context, &artifact, &service).await?;
        } else {
            let release = run_release::existing(store, app, run).await?;
            upload(context, &release.artifact, &release.service).await?;
        }
        Ok(Outcome::Done)
    }

    async fn tidy(&self, context: &Context) -> Result<()> {
        let Context { services, app, run, .. } = context;
        if run.release_version.is_some() {
            return Ok(());
        }
        let Some(artifact) = &context.read_entry::<Artifact>().await? else { return Ok(()) };
        let runtime = run_release::new_settings(context.store(), app, run).await?.runtime;
        let servers = context.store().read().servers_of(app.entity.id).await?;
        let discarded = each(&servers, |(server, _)| async move {
            services.connections.runtime(server, runtime).await?.discard(app, &artifact.tag).await
        })
        .await;
        // A deploy of a ready image has no `build` stage to remove the tag.
        if run.request.image.is_some() {
            context.untag_unreleased_image().await?;
        }
        discarded?;
        Ok(())
    }

    fn timeout(&self) -> Option<Period> {
        Some(Period::seconds(3600))
    }
}

/// The image that `build` made, or else the one that the run names, under the run's own tag.
async fn new_artifact(context: &Context) -> Result<Artifact> {
    let Some(image) = &context.run.request.image else { return context.require_entry().await };
    let docker = context.builder().await?;
    let artifact = builder::adopt(&docker, image, context.image_tag(), &*context.out).await?;
    context.write_entry(&artifact).await?;
    Ok(artifact)
}

/// Sends the artifact to all of the app's servers at once.
async fn upload(context: &Context, artifact: &Artifact, service: &Service) -> Result<()> {
    let connections = &context.services.connections;
    let upload_to = async |(server, _): &(Server, _)| {
        connections.retry_logins(server.entity.id);
        let name = || server.name.clone();
        let runtime = connections.runtime(server, service.runtime).await.with_context(name)?;
        runtime.receive(&context.app, artifact, service, &*context.out).await.with_context(name)
    };
    let servers = context.store().read().servers_of(context.app.entity.id).await?;
    try_join_all(servers.iter().map(upload_to)).await?;
    Ok(())
}
