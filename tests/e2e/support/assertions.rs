//! Waits and assertions.

use std::process::{Command, Output};
use std::time::{Duration, Instant};

/// Far more than anything takes, so that only a hang can reach it.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(180);

#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(began.elapsed() < WAIT_TIMEOUT, "gave up waiting for {what}");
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
