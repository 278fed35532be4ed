//! `upload`: makes sure that each server has the artifact, be it built, named or kept from before.
//!
//! It only ever adds an artifact under a name of the run's own, so it can be repeated. The
//! artifact is taken off the servers again unless a release has it.

mod image_notes;

use anyhow::{Context as _, Result};
use async_trait::async_trait;
use futures_util::future::try_join_all;

use super::release::{self, service};
use super::{Context, Outcome, Stage, build};
use crate::deploy::each;
use crate::model::{Artifact, Period, RunKind, Server};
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
        let Context { services, app, run, out, .. } = context;
        let (artifact, service) = match (run.kind, &run.request.image) {
            (RunKind::Stop, _) => return Ok(Outcome::Skipped("nothing is to start".into())),
            (RunKind::Rollback, _) if release::is_warm(context, app).await? => {
                return Ok(Outcome::Skipped("the release is still running".into()));
            }
            (RunKind::Deploy, None) => (context.need().await?, service(context).await?),
            (RunKind::Deploy, Some(image)) => {
                let artifact = builder::adopt(
                    &context.builder().await?,
                    image,
                    Artifact::tag_for(app, run),
                    &**out,
                )
                .await?;
                context.remember(&artifact).await?;
                (artifact, service(context).await?)
            }
            (RunKind::Rollback | RunKind::Restart | RunKind::Check, _) => {
                release::existing(context)
                    .await
                    .map(|release| (release.artifact, release.service))?
            }
        };
        if run.kind == RunKind::Deploy {
            image_notes::review(context, &artifact, &service).await?;
        }
        let send = async |(server, _): &(Server, _)| {
            services.connections.retry_logins(server.entity.id);
            let sent = async {
                services
                    .connections
                    .runtime(server, service.runtime)
                    .await?
                    .receive(app, &artifact, &service, &**out)
                    .await
            };
            sent.await.with_context(|| server.name.clone())
        };
        try_join_all(services.store.read().servers_of(app.entity.id).await?.iter().map(send))
            .await?;
        Ok(Outcome::Done)
    }

    async fn tidy(&self, context: &Context) -> Result<()> {
        let Context { services, app, run, .. } = context;
        let Some(artifact) =
            context.recall::<Artifact>().await?.filter(|_| run.release_version.is_none())
        else {
            return Ok(());
        };
        let (kind, artifact) = (service(context).await?.runtime, &artifact);
        let servers = services.store.read().servers_of(app.entity.id).await?;
        let discarded = each(&servers, |(server, _)| async move {
            services.connections.runtime(server, kind).await?.discard(app, &artifact.tag).await
        })
        .await;
        if run.request.image.is_some() {
            build::discard_unreleased(context).await?;
        }
        discarded.map(drop)
    }

    fn timeout(&self) -> Option<Period> {
        Some(Period::seconds(3600))
    }
}
