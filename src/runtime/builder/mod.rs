//! Images: building one with BuildKit, or adopting one that was built elsewhere.

mod adopt;
mod arguments;
mod cache;
mod commands;
pub(super) mod context;
mod dial;
mod files;
pub mod ignore;
mod progress;
mod session;

use std::collections::HashMap;
use std::path::PathBuf;

pub use adopt::adopt;
use anyhow::Result;
pub use arguments::declared_arguments;
use bollard::models::BuildInfoAux;
use bollard::query_parameters::{BuildImageOptions, BuilderVersion};
pub use cache::{Trace, prune_cache};
use futures_util::StreamExt;
use progress::Progress;
use session::Session;

use super::ImageSettings;
use crate::host::Output;
use crate::host::docker::{DaemonError, Docker};
use crate::model::{Artifact, Variables};

pub struct Build {
    pub tag: String,
    pub context: PathBuf,
    /// Its text.
    pub dockerfile: String,
    /// The ignore file that applies, if there is one.
    pub ignore_file: Option<PathBuf>,
    pub target: Option<String>,
    pub args: Variables,
    /// For `RUN --mount=type=secret`. They reach no layer and no cache.
    pub secrets: Variables,
    /// Builds with the same scope share their `RUN --mount=type=cache` folders.
    pub cache_scope: String,
}

/// The Dockerfile, or a command in it, failed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BuildFailed(String);

/// Dropping the future stops the build. What its cache entries are known by is added to `steps`.
pub async fn build(
    docker: &Docker,
    build: Build,
    steps: &mut Vec<String>,
    out: &dyn Output,
) -> Result<Artifact> {
    let Build { tag, context, dockerfile, ignore_file, target, args, secrets, cache_scope } = build;
    let dockerfile = scope_secrets(&dockerfile, &cache_scope)?;
    steps.extend(cache::steps_in(&dockerfile));
    let list = move || files::Files::gather(&context, &dockerfile, ignore_file.as_deref());
    let files = tokio::task::spawn_blocking(list)
        .await?
        .map_err(|error| BuildFailed(format!("{error:#}")))?;
    let session = Session::open(docker, &cache_scope, files, secrets).await?;

    let mut args: HashMap<_, _> = args.into_iter().collect();
    args.insert("BUILDKIT_CACHE_MOUNT_NS".into(), cache_scope);
    let options = BuildImageOptions {
        t: Some(tag.clone()),
        dockerfile: files::DOCKERFILE.into(),
        remote: Some("client-session".into()),
        session: Some(session.id.clone()),
        target: target.unwrap_or_default(),
        buildargs: Some(args),
        labels: Some(docker.labels(&[])),
        forcerm: true,
        version: BuilderVersion::BuilderBuildKit,
        ..Default::default()
    };
    // bollard's `build_image` would open a session of its own, which serves neither files nor secrets.
    let request = http::Request::post(format!("/build?{}", serde_urlencoded::to_string(options)?));
    let mut messages =
        std::pin::pin!(docker.messages(request, bollard::body_full(Default::default())).await?);
    let mut progress = Progress::new(out);
    while let Some(message) = messages.next().await {
        let message = message.map_err(|error| match error.downcast() {
            Ok(DaemonError(said)) => BuildFailed(progress::tidy(&said)).into(),
            Err(other) => other,
        })?;
        if let Some(BuildInfoAux::BuildKit(status)) = message.aux {
            steps.extend(
                status
                    .vertexes
                    .iter()
                    .filter(|step| !step.cached && step.completed.is_some())
                    .map(|step| step.name.clone()),
            );
            progress.show(status);
        }
    }
    describe(docker, tag).await
}

/// A secret's value is no part of a layer's cache key, so a deploy would reuse a layer that a check
/// made with its own secrets, and the other way round. A further mount, which stays empty, is.
fn scope_secrets(dockerfile: &str, scope: &str) -> Result<String> {
    let mount = regex::Regex::new(r"--mount=\S*type=secret")?;
    Ok(mount.replace_all(dockerfile, format!("--mount=type=secret,id=cutover-{scope} $0")).into())
}

async fn describe(docker: &Docker, tag: String) -> Result<Artifact> {
    let image = ImageSettings::read(docker, &tag).await?;
    Ok(Artifact {
        tag,
        stop_signal: image.stop_signal(),
        exposed_ports: image.ports,
        architecture: image.architecture,
        health_check: image.health_check,
        build_variables: Vec::new(),
    })
}
