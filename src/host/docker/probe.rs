//! Finds out a Docker daemon's defaults for containers.
//!
//! The API does not report most of them, so they are read from a *probe*: a container that has no
//! image, and in which nothing ever runs.

use std::time::{Duration, Instant};

use anyhow::Result;
use bollard::errors::Error;
use bollard::models::{ContainerCreateBody, HostConfig, HostConfigLogConfig, ResourcesUlimits};
use bollard::query_parameters::CreateContainerOptions;

use super::client::Docker;
use super::defaults::{Defaults, LastRead, is_nofile, nofile};
use super::errors::{api_error, optional};
use crate::model::Timestamp;

/// The API version of Docker 29. Since that version, a container gets only 1,024 open files.
const LOW_FILE_LIMIT_SINCE: (u32, u32) = (1, 52);
/// Soft and hard limits on open files. Cutover uses the first that the daemon can grant.
const OPEN_FILE_LIMITS: [(i64, i64); 6] = [
    (65_536, 524_288),
    (65_536, 65_536),
    (32_768, 32_768),
    (16_384, 16_384),
    (8192, 8192),
    (4096, 4096),
];
/// The defaults are read again after this time, because a daemon's restart cannot always be
/// detected, for example with `live-restore`.
const CACHE_TTL: Duration = Duration::from_secs(3600);
const ABANDONED_AFTER_SECONDS: i64 = 600;

impl Docker {
    /// Ulimits that allow more open files than Docker 29's 1,024, as far as the daemon can grant
    /// them, unless it has a default of its own. Call [`Self::read_defaults`] first.
    pub fn ulimits(&self) -> Option<Vec<ResourcesUlimits>> {
        // The hard limit equals the soft one, because a Swarm task may run on a machine whose
        // limits were not read.
        self.defaults.lock().open_files.map(|(soft, _)| vec![nofile((soft, soft))])
    }

    /// Lowers the limit on open files to what `other` can grant, until the defaults are read again.
    pub fn lower_ulimits_to(&self, other: &Self) {
        let Some(theirs) = other.defaults.lock().open_files else { return };
        let mut defaults = self.defaults.lock();
        defaults.open_files = defaults.open_files.map(|ours| ours.min(theirs));
    }

    /// Size limits for a log that could fill the disk. Call [`Self::read_defaults`] first.
    pub fn log_config(&self) -> Option<HostConfigLogConfig> {
        self.defaults.lock().log_config()
    }

    /// Sets a container's log limits and open file limits from the daemon's current defaults.
    pub(super) async fn apply_defaults(&self, host: &mut HostConfig) -> Result<()> {
        self.read_defaults().await?;
        self.defaults.lock().apply(host);
        Ok(())
    }

    /// Reads the daemon's defaults, unless they have been read since it started.
    pub async fn read_defaults(&self) -> Result<()> {
        let bridge = optional(self.api.inspect_network("bridge", None).await).ok().flatten();
        let bridge_id = bridge.and_then(|bridge| bridge.id);
        let docker = self.clone();
        // Spawned so that the probes are removed even if the caller is cancelled.
        let read = tokio::spawn(async move {
            let mut last_read = docker.defaults.last_read.lock().await;
            let is_stale = last_read
                .as_ref()
                .is_none_or(|last| last.at.elapsed() > CACHE_TTL || last.bridge_id != bridge_id);
            if is_stale {
                let defaults = docker.probe().await?;
                *docker.defaults.lock() = defaults;
                *last_read = Some(LastRead { at: Instant::now(), bridge_id });
            }
            Ok(())
        });
        read.await?
    }

    async fn probe(&self) -> Result<Defaults> {
        self.remove_abandoned_probes().await?;
        let inspect = async |name: &str| self.api.inspect_container(name, None).await;
        let config = match self.with_probe(HostConfig::default(), inspect).await {
            Ok(container) => container.host_config.unwrap_or_default(),
            // An authorization plugin may refuse a container with no image.
            Err(Error::DockerResponseServerError { .. }) => {
                let info = self.api.info().await.map_err(api_error)?;
                let log_driver = info.logging_driver.unwrap_or_default();
                return Ok(Defaults { log_driver, ..Defaults::default() });
            }
            Err(error) => return Err(api_error(error)),
        };
        let has_own_limit = config.ulimits.iter().flatten().any(is_nofile);
        let open_files = if !has_own_limit && self.has_low_file_limit().await? {
            self.max_open_files().await?
        } else {
            None
        };
        let log = config.log_config.unwrap_or_default();
        Ok(Defaults {
            log_driver: log.typ.unwrap_or_default(),
            log_options: log.config.unwrap_or_default(),
            open_files,
        })
    }

    async fn has_low_file_limit(&self) -> Result<bool> {
        let version = self.api.version().await.map_err(api_error)?.api_version.unwrap_or_default();
        let numbers = version
            .split_once('.')
            .and_then(|(major, minor)| Some((major.parse().ok()?, minor.parse().ok()?)));
        Ok(numbers >= Some(LOW_FILE_LIMIT_SINCE))
    }

    /// The highest of [`OPEN_FILE_LIMITS`] that the daemon can grant. A probe always fails to
    /// start, but one that fails only because its program is missing has been granted its limits.
    async fn max_open_files(&self) -> Result<Option<(i64, i64)>> {
        for limits in OPEN_FILE_LIMITS {
            let host = HostConfig {
                ulimits: Some(vec![nofile(limits)]),
                log_config: Some(HostConfigLogConfig { typ: Some("none".into()), config: None }),
                init: Some(false),
                ..Default::default()
            };
            let start = async |name: &str| self.api.start_container(name, None).await;
            match self.with_probe(host, start).await {
                Err(Error::DockerResponseServerError { message, .. })
                    if message.to_lowercase().contains("rlimit") => {}
                Ok(()) | Err(Error::DockerResponseServerError { .. }) => return Ok(Some(limits)),
                Err(error) => return Err(api_error(error)),
            }
        }
        Ok(None)
    }

    /// Creates a probe, calls `work` with its name, and removes it.
    async fn with_probe<T>(
        &self,
        host: HostConfig,
        work: impl AsyncFnOnce(&str) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let name = format!("cutover-probe-{}", uuid::Uuid::now_v7().simple());
        let body = ContainerCreateBody {
            entrypoint: Some(vec!["/never-run".into()]),
            labels: Some(self.labels(&[("probe", &self.installation)])),
            host_config: Some(HostConfig { network_mode: Some("none".into()), ..host }),
            ..Default::default()
        };
        let options = CreateContainerOptions { name: Some(name.clone()), ..Default::default() };
        self.api.create_container(Some(options), body).await?;
        let result = work(&name).await;
        // If this fails, `remove_abandoned_probes` removes the container later.
        self.remove(&name).await.ok();
        result
    }

    /// Removes the probes of a Cutover that was killed. A recent probe is kept, because another
    /// node may still be using it.
    async fn remove_abandoned_probes(&self) -> Result<()> {
        let cutoff = Timestamp::now().0 / 1000 - ABANDONED_AFTER_SECONDS;
        for probe in self.containers_with("probe", &self.installation).await? {
            if probe.created < Some(cutoff)
                && let Some(id) = probe.id
            {
                self.remove(&id).await?;
            }
        }
        Ok(())
    }
}
