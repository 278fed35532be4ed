//! Lets the end-to-end tests change fixed timeouts that they would otherwise wait for or race.

use std::time::Duration;

/// Returns `default`, unless `CUTOVER_TEST_TIMEOUTS` sets the timeout of this name, as in
/// `lease=1s,shutdown=2s`. A release build ignores the variable.
pub fn get(name: &str, default: Duration) -> Duration {
    if !cfg!(debug_assertions) {
        return default;
    }
    let settings = std::env::var("CUTOVER_TEST_TIMEOUTS").unwrap_or_default();
    settings
        .split(',')
        .find_map(|setting| setting.strip_prefix(name)?.strip_prefix('='))
        .and_then(|duration| humantime::parse_duration(duration).ok())
        .unwrap_or(default)
}
