//! Lets several tests share one Cutover and its hosts, which are slow to boot.
//!
//! A fixture lives for as long as a test uses it or waits for it. Tests start in alphabetical
//! order, so tests that share one should sort next to each other. Each of them uses an app with a
//! name of its own.

use std::ops::Deref;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use super::Cutover;

const EXCLUSIVE_POLL_INTERVAL: Duration = Duration::from_millis(100);

pub struct Fixture<H> {
    pub cutover: Cutover,
    pub hosts: H,
}

/// A fixture that is started when a test needs it and no other test is using it.
pub struct Shared<H> {
    start: fn() -> Fixture<H>,
    running: Mutex<Weak<Fixture<H>>>,
    in_use: Mutex<()>,
}

impl<H> Shared<H> {
    pub const fn new(start: fn() -> Fixture<H>) -> Self {
        Self { start, running: Mutex::new(Weak::new()), in_use: Mutex::new(()) }
    }

    /// Waits until no other test is using the fixture. Tests cannot use it at the same time,
    /// because one test's app can cause a Caddy reload, which drops another test's requests.
    pub fn get(&self) -> FixtureGuard<'_, H> {
        let fixture = self.running_fixture();
        let _in_use = self.in_use.lock().unwrap_or_else(PoisonError::into_inner);
        FixtureGuard { fixture, _in_use }
    }

    /// Waits until the other tests have finished with the fixture, and removes their apps. This is
    /// for a test that breaks a host. Only one test may call it, or two would wait for each other,
    /// and that test should sort last. A test that starts later gets a new fixture.
    pub fn exclusive(&self) -> Fixture<H> {
        let mut shared = self.running_fixture();
        let fixture = loop {
            match Arc::try_unwrap(shared) {
                Ok(fixture) => break fixture,
                Err(still_shared) => shared = still_shared,
            }
            std::thread::sleep(EXCLUSIVE_POLL_INTERVAL);
        };
        for app in fixture.cutover.api("apps")["items"].as_array().unwrap() {
            let name = app["name"].as_str().unwrap();
            fixture.cutover.ok(&format!("app remove {name} --yes --purge"));
        }
        fixture
    }

    fn running_fixture(&self) -> Arc<Fixture<H>> {
        // If one test fails to start the fixture, the next one tries again.
        let mut running = self.running.lock().unwrap_or_else(PoisonError::into_inner);
        let fixture = running.upgrade().unwrap_or_else(|| Arc::new((self.start)()));
        *running = Arc::downgrade(&fixture);
        fixture
    }
}

/// One test's use of a shared fixture.
pub struct FixtureGuard<'a, H> {
    fixture: Arc<Fixture<H>>,
    _in_use: MutexGuard<'a, ()>,
}

impl<H> Deref for FixtureGuard<'_, H> {
    type Target = Fixture<H>;

    fn deref(&self) -> &Fixture<H> {
        &self.fixture
    }
}

impl<H> Drop for FixtureGuard<'_, H> {
    fn drop(&mut self) {
        // The last user drops the Cutover, which prints its log itself.
        if std::thread::panicking() && Arc::strong_count(&self.fixture) > 1 {
            eprintln!("Cutover's log:\n{}", self.cutover.server_log());
        }
    }
}
