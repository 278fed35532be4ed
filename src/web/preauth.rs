//! Limits the connections that have not yet presented a valid signature or token.
//!
//! Both their number and the bytes of their buffered bodies are limited. When a limit is passed,
//! the oldest unauthenticated connection is closed. A genuine request authenticates within
//! milliseconds, so a flood closes only its own connections.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

/// The connection limit is half of the file descriptors that a process has by default.
const MAX_CONNECTIONS: usize = 512;
/// The byte limit leaves room for two webhooks of the largest size, with a margin.
const MAX_BUFFERED_BYTES: usize = 56 << 20;
const MAX_AUTH_FAILURES_PER_SECOND: u32 = 200;

/// Tracks the unauthenticated connections of one listener.
#[derive(Default)]
pub struct PreAuthLimiter(Mutex<State>);

#[derive(Default)]
struct State {
    /// The unauthenticated connections, by an id that rises with time.
    connections: BTreeMap<u64, Connection>,
    last_id: u64,
    /// The sum of `buffered_bytes` over all of `connections`.
    buffered_bytes: usize,
    /// When the current second began, and how many requests have failed to authenticate in it.
    auth_failures: Option<(Instant, u32)>,
}

struct Connection {
    buffered_bytes: usize,
    evicted: CancellationToken,
}

impl State {
    fn remove(&mut self, id: u64) -> Option<Connection> {
        let connection = self.connections.remove(&id)?;
        self.buffered_bytes -= connection.buffered_bytes;
        Some(connection)
    }

    /// Closes the oldest connection that has buffered at least `min_bytes`.
    fn evict_oldest(&mut self, min_bytes: usize) {
        let oldest = self
            .connections
            .iter()
            .find(|(_, connection)| connection.buffered_bytes >= min_bytes)
            .map(|(id, _)| *id);
        if let Some(connection) = oldest.and_then(|id| self.remove(id)) {
            connection.evicted.cancel();
        }
    }
}

/// One connection's place in a [`PreAuthLimiter`]. Dropping the permit frees the place.
pub struct Permit {
    limiter: Arc<PreAuthLimiter>,
    id: AtomicU64,
    /// The limiter cancels this token when the connection must be closed.
    pub evicted: CancellationToken,
}

impl Permit {
    /// Counts a new connection as unauthenticated, which may evict the oldest one.
    pub fn new(limiter: Arc<PreAuthLimiter>) -> Arc<Self> {
        let permit = Self { limiter, id: 0.into(), evicted: CancellationToken::new() };
        permit.reset();
        Arc::new(permit)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.limiter.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Counts the connection as the newest unauthenticated one, with nothing buffered.
    ///
    /// Every request starts this way, because a reverse proxy sends the requests of different
    /// clients over one connection.
    pub fn reset(&self) {
        let mut state = self.state();
        state.last_id += 1;
        let id = state.last_id;
        state.remove(self.id.swap(id, Relaxed));
        let connection = Connection { buffered_bytes: 0, evicted: self.evicted.clone() };
        state.connections.insert(id, connection);
        if state.connections.len() > MAX_CONNECTIONS {
            state.evict_oldest(0);
        }
    }

    /// Counts more bytes of a request's body, unless the request has authenticated.
    pub fn add_bytes(&self, bytes: usize) {
        let mut state = self.state();
        let Some(connection) = state.connections.get_mut(&self.id.load(Relaxed)) else { return };
        connection.buffered_bytes += bytes;
        state.buffered_bytes += bytes;
        while state.buffered_bytes > MAX_BUFFERED_BYTES {
            state.evict_oldest(1);
        }
    }

    /// Stops counting the body of a request that has been handled.
    ///
    /// An authenticated connection stays exempt, because its response may still be streaming.
    pub fn finish_request(&self) {
        if self.state().connections.contains_key(&self.id.load(Relaxed)) {
            self.reset();
        }
    }

    /// Exempts the connection from the limits until its next request.
    pub fn mark_authenticated(&self) {
        self.release();
    }

    /// Counts a wrong signature or token, and returns whether the rate limit is exceeded.
    pub fn record_auth_failure(&self) -> bool {
        let failures = &mut self.state().auth_failures;
        failures.take_if(|(since, _)| since.elapsed() >= Duration::from_secs(1));
        let (_, count) = failures.get_or_insert((Instant::now(), 0));
        *count += 1;
        *count > MAX_AUTH_FAILURES_PER_SECOND
    }

    fn release(&self) {
        self.state().remove(self.id.load(Relaxed));
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.release();
    }
}
