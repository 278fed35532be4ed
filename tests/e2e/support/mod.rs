//! What the tests share.

mod app;
pub mod browser;
mod cutover;
pub mod docker_29;
pub mod forge;
mod git_server;
mod host;
pub mod http;
pub mod load;
mod postgres;
mod repo;

use std::net::TcpListener;
use std::process::{Child, Command, Output};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

pub use app::{App, Run, SECRET, hook_headers, sign};
pub use cutover::Cutover;
pub use host::Host;
pub use postgres::Postgres;
pub use repo::{IMAGE, Repo};
pub use serde_json::{Value, json};

/// Far more than anything takes, so that only a hang can reach it.
const PATIENCE: Duration = Duration::from_secs(180);

/// A stage that holds its run, before any deploy stage, until the test opens it.
pub const GATE: &str =
    "stages:\n  gate: {run: 'until [ -e /open ]; do sleep 0.05; done', before: upload}\n";

/// The same, once the new instance is healthy.
pub const GATE_BEFORE_SWITCH: &str = "stages:\n  gate: {run: 'until [ -e /open ]; do sleep 0.05; done', needs: health, before: switch}\n";

/// For a registry that lets `robot` in with the password `hunter22`.
pub const HTPASSWD: &str = "robot:$2b$04$.doMvH13dc8JTUmYWsG6hO44iEXDGLh9ZutYozA6GC6jgrqoI0agO";

#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "gave up waiting for {what}");
        // Looking takes time from what is looked at, so a long wait looks less often.
        std::thread::sleep(
            (began.elapsed() / 8).clamp(Duration::from_millis(40), Duration::from_millis(300)),
        );
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

#[track_caller]
pub fn assert_has(text: impl AsRef<str>, part: &str) {
    assert!(text.as_ref().contains(part), "`{part}` is not in:\n{}", text.as_ref());
}

#[track_caller]
pub fn assert_lacks(text: impl AsRef<str>, part: &str) {
    assert!(!text.as_ref().contains(part), "`{part}` is in:\n{}", text.as_ref());
}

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

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim().into()
}

/// The command's standard output. It must succeed.
#[track_caller]
pub fn output(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{command:?} failed:\n{}\n{}", text(&stdout), text(&stderr));
    text(&stdout)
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
