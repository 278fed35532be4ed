//! Builds an image with BuildKit.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::Result;
use bollard::models::BuildInfoAux;
use bollard::query_parameters::{BuildImageOptions, BuilderVersion};
use futures_util::StreamExt;

use super::artifact::describe;
use super::progress::{self, Progress};
use super::session::Session;
use super::{cache, files};
use crate::host::Output;
use crate::host::docker::{DaemonError, Docker};
use crate::model::{Artifact, Variables};

/// The inputs of one image build.
pub struct Build {
    pub tag: String,
    pub context: PathBuf,
    /// The Dockerfile's text.
    pub dockerfile: String,
    /// The ignore file that applies, if there is one.
    pub ignore_file: Option<PathBuf>,
    /// The Dockerfile's stage to build, if it is not the last.
    pub target: Option<String>,
    pub args: Variables,
    /// The values for `RUN --mount=type=secret`. They are stored in no layer and no cache.
    pub secrets: Variables,
    /// Builds with the same scope share their `RUN --mount=type=cache` folders.
    pub cache_scope: String,
}

/// The Dockerfile, or a command in it, failed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BuildFailed(String);

/// Builds the image. Dropping the future stops the build.
///
/// The steps that identify the build's cache entries are added to `steps`, even if it fails.
pub async fn build(
    docker: &Docker,
    build: Build,
    steps: &mut Vec<String>,
    out: &dyn Output,
) -> Result<Artifact> {
    let Build { tag, context, dockerfile, ignore_file, target, args, secrets, cache_scope } = build;
    let dockerfile = scope_secrets(&dockerfile, &cache_scope)?;
    steps.extend(cache::steps_in(&dockerfile));
    let list = move || files::Files::list(&context, &dockerfile, ignore_file.as_deref());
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
    run_build(docker, options, steps, out).await?;
    describe(docker, tag).await
}

/// Sends the build request, and logs the build's progress until it ends.
async fn run_build(
    docker: &Docker,
    options: BuildImageOptions,
    steps: &mut Vec<String>,
    out: &dyn Output,
) -> Result<()> {
    // bollard's `build_image` would open its own session, which serves neither files nor secrets.
    let request = http::Request::post(format!("/build?{}", serde_urlencoded::to_string(options)?));
    let mut messages =
        std::pin::pin!(docker.messages(request, bollard::body_full(Default::default())).await?);
    let mut progress = Progress::new(out);
    while let Some(message) = messages.next().await {
        let message = message.map_err(|error| match error.downcast() {
            Ok(DaemonError(text)) => BuildFailed(progress::strip_error_prefixes(&text)).into(),
            Err(other) => other,
        })?;
        if let Some(BuildInfoAux::BuildKit(status)) = message.aux {
            let executed =
                status.vertexes.iter().filter(|step| !step.cached && step.completed.is_some());
            steps.extend(executed.map(|step| step.name.clone()));
            progress.show(status);
        }
    }
    Ok(())
}

/// Adds an empty secret mount, named after `scope`, next to each secret mount in the Dockerfile.
///
/// A secret's value is not part of a layer's cache key, but a mount's name is. Without the extra
/// mount, a deploy could reuse a layer that a check built with its own secrets, or the reverse.
fn scope_secrets(dockerfile: &str, scope: &str) -> Result<String> {
    let mount = regex::Regex::new(r"--mount=\S*type=secret")?;
    Ok(mount.replace_all(dockerfile, format!("--mount=type=secret,id=cutover-{scope} $0")).into())
}
