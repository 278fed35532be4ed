//! An SSH client that connects on first use, and reconnects when its connection has broken.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use russh::Channel;
use russh::client::{Handle, Msg};
use tokio::sync::{Mutex, OnceCell};

use super::backoff::Backoff;
use super::errors::{Refused, UnpinnedKey};
use super::login::{Handler, Login};
use crate::host::address::Address;
use crate::host::interface::Host;
use crate::host::retry::Retry;
use crate::host::test_timeouts;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long to keep trying to connect to a host that cannot be reached.
const RETRY_TIMEOUT: Duration = Duration::from_secs(10);
/// How long calls fail at once after the retries have run out.
const UNREACHABLE_COOLDOWN: Duration = Duration::from_secs(3);
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(250);
/// This is longer than sshd's one-second penalty for a connection that ends before its login.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(2);

pub struct Client {
    /// The machine that the connection is made from.
    via: Arc<dyn Host>,
    pub login: Arc<Login>,
    backoff: Arc<std::sync::Mutex<Backoff>>,
    state: Mutex<State>,
    disconnects: Arc<AtomicU64>,
    /// Whether sshd's settings may have been fixed since the connection was made.
    may_be_fixed: AtomicBool,
}

enum State {
    Disconnected,
    Connected(Arc<Session>),
    Unreachable { since: Instant, error: String },
}

/// One authenticated connection.
pub struct Session {
    handle: Handle<Handler>,
    /// Whether sshd's settings have forbidden a tunnel. They apply until the connection ends.
    pub is_restricted: AtomicBool,
    /// Set once it is known whether sshd allows tunnels to Unix sockets. It contains advice for
    /// the user if sshd does not.
    pub socket_restriction: OnceCell<Option<&'static str>>,
}

impl Session {
    /// Opens a tunnel to `address`, or a channel for a command if there is no address.
    pub async fn open(&self, address: Option<&Address>) -> Result<Channel<Msg>, russh::Error> {
        match address {
            None => self.handle.channel_open_session().await,
            Some(Address::Tcp(name, port)) => {
                self.handle.channel_open_direct_tcpip(name, (*port).into(), "127.0.0.1", 0).await
            }
            Some(Address::Unix(path)) => {
                self.handle.channel_open_direct_streamlocal(path.to_string_lossy()).await
            }
        }
    }
}

/// A channel or sshd's reason for refusing it, and the connection on which it was requested.
pub struct Opened {
    pub session: Arc<Session>,
    pub channel: Result<Channel<Msg>, russh::ChannelOpenFailure>,
}

impl Client {
    pub fn new(via: Arc<dyn Host>, login: Arc<Login>) -> Self {
        Self {
            via,
            login,
            backoff: Arc::default(),
            state: Mutex::new(State::Disconnected),
            disconnects: Arc::default(),
            may_be_fixed: AtomicBool::new(false),
        }
    }

    /// A client for the same host that has its own connection, and shares the login backoff.
    pub fn dedicated(&self) -> Self {
        Self {
            backoff: self.backoff.clone(),
            ..Self::new(self.via.dedicated(), self.login.clone())
        }
    }

    pub fn disconnect_count(&self) -> u64 {
        self.disconnects.load(Ordering::SeqCst)
    }

    /// Allows an early login, and replaces a connection on which sshd has forbidden a tunnel.
    pub fn retry_login(&self) {
        self.backoff().allow_early_retry();
        self.may_be_fixed.store(true, Ordering::SeqCst);
    }

    fn backoff(&self) -> MutexGuard<'_, Backoff> {
        self.backoff.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Opens a channel with [`Session::open`]. If the connection is broken, it reconnects once.
    pub async fn open(&self, address: Option<&Address>) -> Result<Opened> {
        let mut is_last_try = false;
        loop {
            let session = self.session().await?;
            match session.open(address).await {
                Ok(channel) => return Ok(Opened { session, channel: Ok(channel) }),
                Err(russh::Error::ChannelOpenFailure(reason)) => {
                    return Ok(Opened { session, channel: Err(reason) });
                }
                Err(error) if is_last_try => return Err(error.into()),
                Err(_) => is_last_try = true,
            }
            let mut state = self.state.lock().await;
            if matches!(&*state, State::Connected(current) if Arc::ptr_eq(current, &session)) {
                *state = State::Disconnected;
            }
        }
    }

    /// Returns the current connection, or makes a new one.
    async fn session(&self) -> Result<Arc<Session>> {
        let mut state = self.state.lock().await;
        let may_be_fixed = self.may_be_fixed.swap(false, Ordering::SeqCst);
        match &*state {
            State::Connected(session) => {
                let is_outdated = may_be_fixed && session.is_restricted.load(Ordering::SeqCst);
                if !is_outdated && !session.handle.is_closed() {
                    return Ok(session.clone());
                }
            }
            State::Unreachable { since, error } if since.elapsed() < UNREACHABLE_COOLDOWN => {
                bail!("{error}")
            }
            _ => {}
        }
        self.reconnect(&mut state).await
    }

    /// Connects, retrying while the host cannot be reached, and records the outcome in `state`.
    async fn reconnect(&self, state: &mut State) -> Result<Arc<Session>> {
        *state = State::Disconnected;
        let delay = self.backoff().delay(Instant::now());
        tokio::time::sleep(delay.map_err(anyhow::Error::msg)?).await;
        let timeout = test_timeouts::get("ssh-retry", RETRY_TIMEOUT);
        let mut retry = Retry::doubling(FIRST_RETRY_DELAY, MAX_RETRY_DELAY).timeout(timeout);
        loop {
            let error = match self.connect().await {
                Ok(session) => {
                    self.backoff().record_success();
                    *state = State::Connected(session.clone());
                    return Ok(session);
                }
                Err(error) => error.context(format!("cannot connect to {}", self.login.address)),
            };
            if error.is::<Refused>() {
                self.backoff().record_failure(Instant::now(), format!("{error:#}"));
                return Err(error);
            }
            if error.is::<UnpinnedKey>() || self.login.host_key.is_none() {
                return Err(error);
            }
            if retry.is_expired() {
                *state = State::Unreachable { since: Instant::now(), error: format!("{error:#}") };
                return Err(error);
            }
            retry.wait().await;
        }
    }

    async fn connect(&self) -> Result<Arc<Session>> {
        let connected = self.login.connect(&*self.via, &self.disconnects);
        let connected = tokio::time::timeout(CONNECT_TIMEOUT, connected).await;
        Ok(Arc::new(Session {
            handle: connected.map_err(|_| anyhow!("it does not answer"))??,
            is_restricted: AtomicBool::new(false),
            socket_restriction: OnceCell::new(),
        }))
    }
}
