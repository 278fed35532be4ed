//! Waits and assertions.

use std::process::{Command, Output};
use std::time::{Duration, Instant};

/// This is far longer than anything takes, so that only a hang reaches it.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(300);

const MIN_POLL_INTERVAL: Duration = Duration::from_millis(20);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Polls until `poll` returns a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut poll: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        let poll_started = Instant::now();
        if let Some(found) = poll() {
            return found;
        }
        assert!(started.elapsed() < WAIT_TIMEOUT, "gave up waiting for {what}");
        // Polling takes processor time from the work that it waits for. So the pause grows with the
        // cost of a poll, and with the time waited so far.
        let pause = (poll_started.elapsed() * 8).max(started.elapsed() / 6);
        std::thread::sleep(pause.clamp(MIN_POLL_INTERVAL, MAX_POLL_INTERVAL));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

#[track_caller]
pub fn assert_has(text: impl AsRef<str>, part: &str) {
    assert!(text.as_ref().contains(part), "`{part}` is not in:\n{}", text.as_ref());
}

#[track_caller]
pub fn assert_lacks(text: impl AsRef<str>, part: &str) {
    assert!(!text.as_ref().contains(part), "`{part}` is in:\n{}", text.as_ref());
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).trim().into()
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn output(command: &mut Command) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    assert!(status.success(), "{command:?} failed:\n{}\n{}", text(&stdout), text(&stderr));
    text(&stdout)
}
