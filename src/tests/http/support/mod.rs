//! The test harness. It offers the same calls as that of the end-to-end tests, and shares the
//! modules of it that need no Docker.

mod builder;
mod cli;
mod cutover;
mod deployed_app;

#[allow(dead_code, reason = "the end-to-end tests use the rest")]
#[path = "../../../../tests/e2e/support/app.rs"]
mod app;
#[allow(dead_code, reason = "the end-to-end tests use the rest")]
#[path = "../../../../tests/e2e/support/assertions.rs"]
mod assertions;
#[path = "../../../../tests/e2e/support/forge/mod.rs"]
pub mod forge;
#[path = "../../../../tests/e2e/support/git_server.rs"]
mod git_server;
#[allow(dead_code, reason = "the end-to-end tests use the rest")]
#[path = "../../../../tests/e2e/support/http.rs"]
pub mod http;
#[allow(dead_code, reason = "the end-to-end tests use the rest")]
#[path = "../../../../tests/e2e/support/repo.rs"]
mod repo;

pub use app::{App, Run, SECRET, hook_headers, sign};
pub use assertions::*;
pub use cutover::Cutover;
pub use forge::Forge;
pub use repo::Repo;
pub use serde_json::{Value, json};

/// A pipeline whose stage `gate` blocks its run, before `upload`, until [`Run::open`] is called.
pub const GATE: &str = "stages:\n  gate: {run: wait, before: upload}\n";
