//! What a Docker daemon gives a container that asks for nothing, and what Cutover adds to that.
//!
//! Whatever the operator has chosen stands. The API does not tell of most of those choices, so they
//! are read off a container with no image, in which nothing ever runs.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use bollard::errors::Error;
use bollard::models::{ContainerCreateBody, HostConfig, HostConfigLogConfig, ResourcesUlimits};
use bollard::query_parameters::CreateContainerOptions;

use super::{Docker, api_error, optional};
use crate::model::Timestamp;

const JSON_FILE: &str = "json-file";
const LOG_LIMITS: [(&str, &str); 2] = [("max-size", "10m"), ("max-file", "3")];
const NOFILE: &str = "nofile";
/// Docker 29, from which a container gets only 1,024 open files.
const FEW_FILES_FROM: (u32, u32) = (1, 52);
/// Soft and hard limits, of which the first that the daemon can give is taken.
const OPEN_FILES: [(i64, i64); 6] = [
    (65_536, 524_288),
    (65_536, 65_536),
    (32_768, 32_768),
    (16_384, 16_384),
    (8192, 8192),
    (4096, 4096),
];
/// For a daemon whose restart cannot be seen, as with `live-restore`.
const LIFETIME: Duration = Duration::from_secs(3600);
const ABANDONED_AFTER_SECONDS: i64 = 600;

/// What is known of one daemon.
#[derive(Default)]
pub struct Defaults {
    known: Mutex<Known>,
    /// When they were read, and the id of the `bridge` network then, which each start makes anew.
    read_at: tokio::sync::Mutex<Option<(Instant, Option<String>)>>,
}

#[derive(Default)]
struct Known {
    log_driver: String,
    log_options: HashMap<String, String>,
    open_files: Option<(i64, i64)>,
}

fn json_file(limits: impl Iterator<Item = (&'static str, &'static str)>) -> HostConfigLogConfig {
    let limits = limits.map(|(key, value)| (key.into(), value.into()));
    HostConfigLogConfig { typ: Some(JSON_FILE.into()), config: Some(limits.collect()) }
}

fn nofile((soft, hard): (i64, i64)) -> ResourcesUlimits {
    ResourcesUlimits { name: Some(NOFILE.into()), soft: Some(soft), hard: Some(hard) }
}

fn is_nofile(limit: &ResourcesUlimits) -> bool {
    limit.name.as_deref() == Some(NOFILE)
}

impl Known {
    fn log_config(&self) -> Option<HostConfigLogConfig> {
        let is_unbounded =
            self.log_driver == JSON_FILE && !self.log_options.contains_key("max-size");
        let unset = LOG_LIMITS.into_iter().filter(|(key, _)| !self.log_options.contains_key(*key));
        is_unbounded.then(|| json_file(unset))
    }

    /// For a container that runs once, whose output is read into a run's log before it is removed.
    fn readable_log_config(&self) -> Option<HostConfigLogConfig> {
        if self.log_driver == "none" {
            return Some(json_file(LOG_LIMITS.into_iter()));
        }
        if self.log_options.get("cache-disabled").is_some_and(|value| value != "false") {
            let with_cache = [("cache-disabled".into(), "false".into())];
            return Some(HostConfigLogConfig {
                typ: Some(self.log_driver.clone()),
                config: Some(with_cache.into()),
            });
        }
        self.log_config()
    }
}

impl Docker {
    /// More open files than Docker 29's 1,024, as far as the daemon can give them, unless it has a
    /// default of its own. As of the last [`Self::read_defaults`].
    pub fn ulimits(&self) -> Option<Vec<ResourcesUlimits>> {
        // No higher hard limit, as a service's tasks may run on a machine that was not asked.
        self.known().open_files.map(|(soft, _)| vec![nofile((soft, soft))])
    }

    /// From now until its defaults are read anew, gives no more open files than `other` can.
    pub fn lower_ulimits_to(&self, other: &Self) {
        let Some(theirs) = other.known().open_files else { return };
        let mut known = self.known();
        known.open_files = known.open_files.map(|ours| ours.min(theirs));
    }

    /// Limits for a log that would otherwise fill the disk. As of the last [`Self::read_defaults`].
    pub fn log_config(&self) -> Option<HostConfigLogConfig> {
        self.known().log_config()
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        self.defaults.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Puts the present [`Self::ulimits`] and [`Self::log_config`] in place of any earlier ones.
    pub(super) async fn apply_defaults(&self, host: &mut HostConfig) -> Result<()> {
        self.read_defaults().await?;
        let known = self.known();
        if host.log_config.as_ref().is_none_or(|log| log.typ.as_deref() == Some(JSON_FILE)) {
            host.log_config = if host.restart_policy.is_some() {
                known.log_config()
            } else {
                known.readable_log_config()
            };
        }
        let limits = host.ulimits.get_or_insert_default();
        limits.retain(|limit| !is_nofile(limit));
        limits.extend(known.open_files.map(nofile));
        Ok(())
    }

    /// Reads the daemon's defaults, unless that has been done since it started.
    pub async fn read_defaults(&self) -> Result<()> {
        let bridge = optional(self.api.inspect_network("bridge", None).await).ok().flatten();
        let start = bridge.and_then(|bridge| bridge.id);
        let docker = self.clone();
        // A task of its own, so that its containers are removed even if the caller is cancelled.
        let read = tokio::spawn(async move {
            let mut read_at = docker.defaults.read_at.lock().await;
            if read_at.as_ref().is_none_or(|(at, then)| at.elapsed() > LIFETIME || *then != start) {
                let known = docker.probe().await?;
                *docker.known() = known;
                *read_at = Some((Instant::now(), start));
            }
            Ok(())
        });
        read.await?
    }

    async fn probe(&self) -> Result<Known> {
        self.remove_abandoned_probes().await?;
        let inspect = async |name: &str| self.api.inspect_container(name, None).await;
        let given = match self.with_probe(HostConfig::default(), inspect).await {
            Ok(container) => container.host_config.unwrap_or_default(),
            // An authorization plugin may refuse a container with no image.
            Err(Error::DockerResponseServerError { .. }) => {
                let info = self.api.info().await.map_err(api_error)?;
                let log_driver = info.logging_driver.unwrap_or_default();
                return Ok(Known { log_driver, ..Known::default() });
            }
            Err(error) => return Err(api_error(error)),
        };
        let has_own_limit = given.ulimits.iter().flatten().any(is_nofile);
        let open_files = if !has_own_limit && self.gives_few_files().await? {
            self.most_open_files().await?
        } else {
            None
        };
        let log = given.log_config.unwrap_or_default();
        Ok(Known {
            log_driver: log.typ.unwrap_or_default(),
            log_options: log.config.unwrap_or_default(),
            open_files,
        })
    }

    async fn gives_few_files(&self) -> Result<bool> {
        let version = self.api.version().await.map_err(api_error)?.api_version.unwrap_or_default();
        let numbers = version
            .split_once('.')
            .and_then(|(major, minor)| Some((major.parse().ok()?, minor.parse().ok()?)));
        Ok(numbers >= Some(FEW_FILES_FROM))
    }

    /// Every start fails, but one that fails for want of its program has been given its limits.
    async fn most_open_files(&self) -> Result<Option<(i64, i64)>> {
        for limits in OPEN_FILES {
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
        // One that stays is removed by a later probe.
        self.remove(&name).await.ok();
        result
    }

    /// Those of a Cutover that was killed. A young one may be another node's, and still in use.
    async fn remove_abandoned_probes(&self) -> Result<()> {
        let cutoff = Timestamp::now().0 / 1000 - ABANDONED_AFTER_SECONDS;
        for probe in self.containers_with("probe", &self.installation).await? {
            if let Some(id) = probe.id.filter(|_| probe.created < Some(cutoff)) {
                self.remove(&id).await?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn only_a_log_with_no_limit_is_given_one_and_a_tasks_can_always_be_read() {
        let limited = |config: Value| json!({"Type": "json-file", "Config": config});
        let both = limited(json!({"max-size": "10m", "max-file": "3"}));
        let size = limited(json!({"max-size": "10m"}));
        let cached = json!({"Type": "syslog", "Config": {"cache-disabled": "false"}});
        for (driver, options, lasting, once) in [
            ("json-file", json!({}), &both, &both),
            ("json-file", json!({"max-file": "9"}), &size, &size),
            ("json-file", json!({"max-size": "1g"}), &Value::Null, &Value::Null),
            ("local", json!({}), &Value::Null, &Value::Null),
            ("none", json!({}), &Value::Null, &both),
            ("syslog", json!({"cache-disabled": "true"}), &Value::Null, &cached),
        ] {
            let log_options = serde_json::from_value(options).unwrap();
            let known = Known { log_driver: driver.into(), log_options, open_files: None };
            assert_eq!(json!(known.log_config()), *lasting, "{driver}");
            assert_eq!(json!(known.readable_log_config()), *once, "{driver}");
        }
    }
}
