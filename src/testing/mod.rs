//! Servers in memory, for tests that need neither Docker nor Caddy.
//!
//! A [`World`] holds the state of every server. A [`Fake`] implements the traits through which
//! Cutover reaches a server on top of that state, and can inject a fault at any checkpoint.

mod connections;
mod database;
mod host;
mod router;
mod runtime;
mod stages;
mod world;

pub use database::open_store;
pub use runtime::PROCESS_MEMORY_BYTES;
pub use world::{CrashingInstance, Fake, InjectedFault, World};

/// Sends Cutover's log to the test harness, which shows it only if the test fails.
pub fn capture_log() {
    // Only the first test to get here sets the subscriber, which is global.
    tracing_subscriber::fmt().with_env_filter("cutover=info").with_test_writer().try_init().ok();
}

/// The result of an operation that the in-memory servers do not implement.
fn unsupported<T>() -> anyhow::Result<T> {
    anyhow::bail!("the in-memory servers do not support this operation")
}
