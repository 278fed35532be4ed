//! What an image declares about how it is run.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use bollard::models::{HealthConfig, ImageInspect};

use super::container_files::with_container;
use super::shell::SHELL;
use super::spec::ProcessSpec;
use crate::host::ProcessLog;
use crate::host::docker::Docker;
use crate::model::{ImageHealthCheck, Period, StopSignal, Variables};

/// The settings in an image that affect how it runs.
#[derive(Default)]
pub struct ImageSettings {
    pub architecture: String,
    /// The image's `USER`, or `None` for root.
    pub user: Option<String>,
    pub working_dir: String,
    pub entrypoint: Vec<String>,
    pub command: Vec<String>,
    pub env: Variables,
    /// The image's `VOLUME` paths, absolute and without a trailing slash.
    pub volumes: Vec<String>,
    /// The TCP ports that the image exposes, in ascending order.
    pub ports: Vec<u16>,
    /// The image's `STOPSIGNAL`, as it was written.
    pub declared_signal: Option<String>,
    pub health_check: Option<ImageHealthCheck>,
}

impl ImageSettings {
    pub async fn read(docker: &Docker, tag: &str) -> Result<Self> {
        Self::find(docker, tag).await?.with_context(|| format!("there is no image {tag}"))
    }

    /// Reads the image of `spec`. One that is not a release's artifact is pulled if it is missing.
    pub(super) async fn of_spec(docker: &Docker, spec: &ProcessSpec) -> Result<Self> {
        match spec.release {
            Some(_) => Self::read(docker, &spec.image).await,
            None => Ok(Self::of(docker.ensure_image(&spec.image, &ProcessLog).await?)),
        }
    }

    pub async fn find(docker: &Docker, tag: &str) -> Result<Option<Self>> {
        Ok(docker.image(tag).await?.map(Self::of))
    }

    fn of(image: ImageInspect) -> Self {
        let config = image.config.unwrap_or_default();
        let exposed = config.exposed_ports.unwrap_or_default();
        let mut ports: Vec<_> =
            exposed.iter().filter_map(|port| port.trim_end_matches("/tcp").parse().ok()).collect();
        ports.sort_unstable();
        let mut volumes: Vec<_> =
            config.volumes.iter().flatten().map(|path| normal_path(path)).collect();
        volumes.sort();
        volumes.dedup();
        let is_root = |user: &str| matches!(user.split(':').next(), Some("" | "root" | "0"));
        let entries = config.env.iter().flatten().filter_map(|entry| entry.split_once('='));
        let env = entries.map(|(name, value)| (name.into(), value.into())).collect();
        // `ENTRYPOINT [""]` is how a Dockerfile clears an inherited one.
        let mut entrypoint = config.entrypoint.unwrap_or_default();
        if entrypoint == [""] {
            entrypoint.clear();
        }
        Self {
            working_dir: normal_path(&config.working_dir.unwrap_or_default()),
            architecture: image.architecture.unwrap_or_default(),
            user: config.user.filter(|user| !is_root(user)),
            entrypoint,
            command: config.cmd.unwrap_or_default(),
            env,
            volumes,
            ports,
            declared_signal: config.stop_signal.filter(|signal| !signal.is_empty()),
            health_check: config.healthcheck.and_then(|check| health_check(check, config.shell)),
        }
    }

    /// Finds the path in `volumes` that would hide the app's own files: one that contains the
    /// working folder, if the image has files there.
    pub async fn volume_over_code(
        &self,
        docker: &Docker,
        tag: &str,
        volumes: Vec<String>,
    ) -> Result<Option<String>> {
        let working_dir = Path::new(&self.working_dir);
        let Some(path) = volumes.into_iter().find(|path| working_dir.starts_with(path)) else {
            return Ok(None);
        };
        let name = format!("cutover-files-{}", tag.rsplit(':').next().unwrap_or_default());
        let has_files = with_container(docker, &name, tag, Vec::new(), async |files| {
            files.has_files(&self.working_dir).await
        });
        Ok(has_files.await?.then_some(path))
    }

    /// The signal that stops the image's process, or `None` for one that only Docker can send.
    pub fn stop_signal(&self) -> Option<StopSignal> {
        self.declared_signal.as_deref().map_or(Some(StopSignal::Term), StopSignal::of_image)
    }
}

/// Normalises a path, so that `/data`, `/data/`, `/./data` and `data` are all equal.
pub fn normal_path(path: &str) -> String {
    let parts: Vec<_> = path.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
    format!("/{}", parts.join("/"))
}

fn health_check(check: HealthConfig, shell: Option<Vec<String>>) -> Option<ImageHealthCheck> {
    let test = check.test?;
    let (form, words) = test.split_first()?;
    let command = match form.as_str() {
        "CMD" => words.to_vec(),
        "CMD-SHELL" => [shell.unwrap_or(vec![SHELL.into(), "-c".into()]), words.to_vec()].concat(),
        _ => return None,
    };
    let nanos = check.start_period.unwrap_or(0).unsigned_abs();
    Some(ImageHealthCheck { command, start_period: Period(Duration::from_nanos(nanos)) })
}

/// Turns an image's `HEALTHCHECK` off, for a process that it was not written for.
pub fn no_health_check() -> Option<HealthConfig> {
    Some(HealthConfig { test: Some(vec!["NONE".into()]), ..Default::default() })
}
