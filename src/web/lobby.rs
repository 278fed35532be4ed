//! The connections that have not yet shown a signature or a token.
//!
//! There is room for only so many, and so many bytes of their bodies. When it runs out, the one
//! that has been there longest is closed. A real request is through in a moment, so a flood
//! displaces only itself.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

/// Half of the descriptors that a process has by default.
const MOST_GUESTS: usize = 512;
/// Two of the largest webhooks, and some.
const MOST_BYTES: usize = 56 << 20;
const MOST_REFUSALS_A_SECOND: u32 = 200;

#[derive(Default)]
pub struct Lobby(Mutex<State>);

#[derive(Default)]
struct State {
    /// By their number, which rises: each with the bytes that it holds.
    guests: BTreeMap<u64, (usize, CancellationToken)>,
    last_number: u64,
    bytes: usize,
    /// When the present second began, and the refusals in it.
    refusals: Option<(Instant, u32)>,
}

impl State {
    fn remove(&mut self, number: u64) -> Option<CancellationToken> {
        let (bytes, closed) = self.guests.remove(&number)?;
        self.bytes -= bytes;
        Some(closed)
    }

    fn close_oldest(&mut self, least_bytes: usize) {
        let oldest = self
            .guests
            .iter()
            .find(|(_, (bytes, _))| *bytes >= least_bytes)
            .map(|(number, _)| *number);
        oldest.and_then(|number| self.remove(number)).inspect(|closed| closed.cancel());
    }
}

/// One connection's place.
pub struct Pass {
    lobby: Arc<Lobby>,
    number: AtomicU64,
    /// The connection must be closed.
    pub closed: CancellationToken,
}

impl Pass {
    pub fn new(lobby: Arc<Lobby>) -> Arc<Self> {
        let pass = Self { lobby, number: 0.into(), closed: CancellationToken::new() };
        pass.enter();
        Arc::new(pass)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.lobby.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For each request anew: behind a proxy, strangers and friends share connections.
    pub fn enter(&self) {
        let mut state = self.state();
        state.last_number += 1;
        let number = state.last_number;
        state.remove(self.number.swap(number, Relaxed));
        state.guests.insert(number, (0, self.closed.clone()));
        if state.guests.len() > MOST_GUESTS {
            state.close_oldest(0);
        }
    }

    /// Counts more bytes of a body.
    pub fn carry(&self, more: usize) {
        let mut state = self.state();
        let Some((bytes, _)) = state.guests.get_mut(&self.number.load(Relaxed)) else { return };
        *bytes += more;
        state.bytes += more;
        while state.bytes > MOST_BYTES {
            state.close_oldest(1);
        }
    }

    /// The request has been answered, so its body is gone. One that was admitted stays so, as its answer may go on.
    pub fn put_down(&self) {
        if self.state().guests.contains_key(&self.number.load(Relaxed)) {
            self.enter();
        }
    }

    pub fn admit(&self) {
        self.state().remove(self.number.load(Relaxed));
    }

    /// Counts a wrong signature or token, and says whether there have been too many.
    pub fn is_one_refusal_too_many(&self) -> bool {
        let refusals = &mut self.state().refusals;
        refusals.take_if(|(since, _)| since.elapsed() >= Duration::from_secs(1));
        let (_, count) = refusals.get_or_insert((Instant::now(), 0));
        *count += 1;
        *count > MOST_REFUSALS_A_SECOND
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        self.admit();
    }
}
