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
mod postgres;
mod repo;

use std::net::TcpListener;
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU16, Ordering};

pub use app::{App, Run, SECRET, hook_headers};
pub use assertions::*;
pub use cutover::Cutover;
pub use host::Host;
pub use postgres::Postgres;
pub use repo::{IMAGE, Repo};
pub use serde_json::{Value, json};

/// A stage that holds its run, before any deploy stage, until the test opens it.
pub const GATE: &str =
    "stages:\n  gate: {run: 'until [ -e /open ]; do sleep 0.05; done', before: upload}\n";

/// The same, once the new instance is healthy.
pub const GATE_BEFORE_SWITCH: &str = "stages:\n  gate: {run: 'until [ -e /open ]; do sleep 0.05; done', needs: health, before: switch}\n";

/// For a registry that lets `robot` in with the password `hunter22`.
pub const HTPASSWD: &str = "robot:$2b$04$.doMvH13dc8JTUmYWsG6hO44iEXDGLh9ZutYozA6GC6jgrqoI0agO";

/// The first of `count` free ports that no other test gets, below those that the kernel hands out.
pub fn ports(count: u16) -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let start = 20_000 + (std::process::id() % 4) as u16 * 3000;
    loop {
        let first = start + NEXT.fetch_add(count, Ordering::SeqCst);
        if (first..first + count).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok()) {
            return first;
        }
    }
}

#[track_caller]
pub fn docker(arguments: &[&str]) -> String {
    output(Command::new("docker").args(arguments))
}

/// One of the programs that `scripts/test` unpacks.
pub fn tool(path: &str) -> std::path::PathBuf {
    std::path::PathBuf::from(std::env::var("CUTOVER_TEST_TOOLS").unwrap()).join(path)
}

/// Returns the new key's fingerprint.
pub fn generate_key(path: &std::path::Path) -> String {
    output(Command::new("ssh-keygen").args(["-q", "-t", "ed25519", "-N", "", "-f"]).arg(path));
    output(Command::new("ssh-keygen").arg("-lf").arg(path)).split(' ').nth(1).unwrap().into()
}

/// A process that ends with the test.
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
