//! What the tests share.
//!
//! The in-memory tests in `src/tests/http` also compile `app`, `assertions`, `forge`, `git_server`,
//! `http` and `repo`, against a `Cutover` type of their own. Keep Docker and Caddy out of those.

mod app;
mod assertions;
pub mod browser;
mod cutover;
mod deployed_app;
pub mod docker_29;
pub mod forge;
mod git_server;
mod host;
pub mod http;
pub mod load;
mod ports;
pub mod postgres;
mod repo;
mod shared;
mod ssh_proxy;

use std::process::{Child, Command};

pub use app::{App, Run, SECRET, hook_headers};
pub use assertions::*;
pub use cutover::Cutover;
pub use host::Host;
pub use ports::ports;
pub use repo::{IMAGE, Repo};
pub use serde_json::{Value, json};
pub use shared::{Fixture, Shared};

/// A stage that blocks its run, before any deploy stage, until the test opens it.
pub const GATE: &str =
    "stages:\n  gate: {run: 'until [ -e /open ]; do sleep 0.05; done', before: upload}\n";

/// A stage that blocks its run, once the new instance is healthy, until the test opens it.
pub const GATE_BEFORE_SWITCH: &str = "stages:
  gate: {run: 'until [ -e /open ]; do sleep 0.05; done', needs: health, before: switch}\n";

/// The password file of a registry that admits `robot` with the password `hunter22`.
pub const HTPASSWD: &str = "robot:$2b$04$.doMvH13dc8JTUmYWsG6hO44iEXDGLh9ZutYozA6GC6jgrqoI0agO";

#[track_caller]
pub fn docker(arguments: &[&str]) -> String {
    output(Command::new("docker").args(arguments))
}

/// Returns the path of one of the programs that `scripts/test` unpacks.
pub fn tool(path: &str) -> std::path::PathBuf {
    std::path::PathBuf::from(std::env::var("CUTOVER_TEST_TOOLS").unwrap()).join(path)
}

/// Generates an SSH key, and returns its fingerprint.
pub fn generate_key(path: &std::path::Path) -> String {
    output(Command::new("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(path));
    output(Command::new("ssh-keygen").arg("-lf").arg(path)).split(' ').nth(1).unwrap().into()
}

/// A process that is killed when the test ends.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, name: &str) {
        output(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.0.id())]));
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}
