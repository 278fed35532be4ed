//! A Docker daemon's defaults for containers, and the limits that Cutover adds to them. No I/O.
//!
//! Cutover never overrides a setting that the operator has chosen.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use bollard::models::{HostConfig, HostConfigLogConfig, ResourcesUlimits};

const JSON_FILE: &str = "json-file";
const LOG_LIMITS: [(&str, &str); 2] = [("max-size", "10m"), ("max-file", "3")];
const NOFILE: &str = "nofile";

/// The cached defaults of one daemon.
#[derive(Default)]
pub struct DefaultsCache {
    defaults: Mutex<Defaults>,
    /// When the defaults were last read. It stays locked while they are being read.
    pub last_read: tokio::sync::Mutex<Option<LastRead>>,
}

pub struct LastRead {
    pub at: Instant,
    /// The id of the `bridge` network, which the daemon recreates each time it starts.
    pub bridge_id: Option<String>,
}

impl DefaultsCache {
    pub fn lock(&self) -> MutexGuard<'_, Defaults> {
        self.defaults.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
pub struct Defaults {
    pub log_driver: String,
    pub log_options: HashMap<String, String>,
    /// The soft and hard limits on open files that Cutover sets, if the daemon's are too low.
    pub open_files: Option<(i64, i64)>,
}

fn json_file(limits: impl Iterator<Item = (&'static str, &'static str)>) -> HostConfigLogConfig {
    let limits = limits.map(|(key, value)| (key.into(), value.into()));
    HostConfigLogConfig { typ: Some(JSON_FILE.into()), config: Some(limits.collect()) }
}

/// A ulimit on open files.
pub fn nofile((soft, hard): (i64, i64)) -> ResourcesUlimits {
    ResourcesUlimits { name: Some(NOFILE.into()), soft: Some(soft), hard: Some(hard) }
}

pub fn is_nofile(limit: &ResourcesUlimits) -> bool {
    limit.name.as_deref() == Some(NOFILE)
}

impl Defaults {
    /// Sets a container's log limits and open file limits, replacing any that were set earlier.
    pub fn apply(&self, host: &mut HostConfig) {
        if host.log_config.as_ref().is_none_or(|log| log.typ.as_deref() == Some(JSON_FILE)) {
            host.log_config = if host.restart_policy.is_some() {
                self.log_config()
            } else {
                self.readable_log_config()
            };
        }
        let limits = host.ulimits.get_or_insert_default();
        limits.retain(|limit| !is_nofile(limit));
        limits.extend(self.open_files.map(nofile));
    }

    /// Size limits for a log that would otherwise fill the disk.
    pub fn log_config(&self) -> Option<HostConfigLogConfig> {
        let is_unbounded =
            self.log_driver == JSON_FILE && !self.log_options.contains_key("max-size");
        let unset = LOG_LIMITS.into_iter().filter(|(key, _)| !self.log_options.contains_key(*key));
        is_unbounded.then(|| json_file(unset))
    }

    /// The log settings for a container that runs once. Cutover must be able to copy its output
    /// into a run's log before removing it.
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

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn only_an_unlimited_log_gets_limits_and_a_one_off_containers_log_is_always_readable() {
        let limited = |config: Value| json!({"Type": "json-file", "Config": config});
        let both = limited(json!({"max-size": "10m", "max-file": "3"}));
        let size = limited(json!({"max-size": "10m"}));
        let cached = json!({"Type": "syslog", "Config": {"cache-disabled": "false"}});
        for (driver, options, long_running, one_off) in [
            ("json-file", json!({}), &both, &both),
            ("json-file", json!({"max-file": "9"}), &size, &size),
            ("json-file", json!({"max-size": "1g"}), &Value::Null, &Value::Null),
            ("local", json!({}), &Value::Null, &Value::Null),
            ("none", json!({}), &Value::Null, &both),
            ("syslog", json!({"cache-disabled": "true"}), &Value::Null, &cached),
        ] {
            let log_options = serde_json::from_value(options).unwrap();
            let defaults = Defaults { log_driver: driver.into(), log_options, open_files: None };
            assert_eq!(json!(defaults.log_config()), *long_running, "{driver}");
            assert_eq!(json!(defaults.readable_log_config()), *one_off, "{driver}");
        }
    }
}
