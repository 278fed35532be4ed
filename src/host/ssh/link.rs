//! One connection to a host, which is made when it is needed and again when it has broken.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use russh::Channel;
use russh::client::{Handle, Msg};
use tokio::sync::{Mutex, OnceCell};

use super::backoff::Backoff;
use super::login::{Guard, Login, Refused, UnpinnedKey};
use crate::host::retry::Retry;
use crate::host::{Address, Host};

const CONNECT_TIME: Duration = Duration::from_secs(10);
/// How long a host that cannot be reached is tried for, and then how long it is taken to be dead.
const RETRY_TIME: Duration = Duration::from_secs(10);
const DEAD_TIME: Duration = Duration::from_secs(3);
const FIRST_RETRY: Duration = Duration::from_millis(250);
/// More than the second of penalty that sshd gives for a connection that ends before its login.
const LONGEST_RETRY: Duration = Duration::from_secs(2);

pub struct Link {
    /// The machine from which it is dialled.
    via: Arc<dyn Host>,
    pub login: Arc<Login>,
    backoff: Arc<std::sync::Mutex<Backoff>>,
    state: Mutex<State>,
    breaks: Arc<AtomicU64>,
    /// Whether sshd's settings may have been mended since the connection was made.
    may_be_mended: AtomicBool,
}

enum State {
    None,
    Up(Arc<Session>),
    Dead(Instant, String),
}

pub struct Session {
    handle: Handle<Guard>,
    /// Whether sshd has refused a tunnel on account of its settings, which last as long as the connection.
    pub is_restricted: AtomicBool,
    /// Why it allows no tunnels to Unix sockets, once it is known whether it does.
    pub socket_ban: OnceCell<Option<&'static str>>,
}

impl Session {
    /// A channel to `address`, or else for a command.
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

/// A channel or sshd's reason for refusing it, and the connection on which it was asked for.
pub struct Opened {
    pub session: Arc<Session>,
    pub channel: Result<Channel<Msg>, russh::ChannelOpenFailure>,
}

impl Link {
    pub fn new(via: Arc<dyn Host>, login: Arc<Login>) -> Self {
        Self {
            via,
            login,
            backoff: Arc::default(),
            state: Mutex::new(State::None),
            breaks: Arc::default(),
            may_be_mended: AtomicBool::new(false),
        }
    }

    /// A further connection to the same host.
    pub fn another(&self) -> Self {
        Self {
            backoff: self.backoff.clone(),
            ..Self::new(self.via.dedicated(), self.login.clone())
        }
    }

    pub fn disconnect_count(&self) -> u64 {
        self.breaks.load(Ordering::SeqCst)
    }

    pub fn retry_login(&self) {
        self.backoff().cut_short();
        self.may_be_mended.store(true, Ordering::SeqCst);
    }

    fn backoff(&self) -> MutexGuard<'_, Backoff> {
        self.backoff.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// As [`Session::open`]. A connection that turns out to be broken is made anew.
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
            if matches!(&*state, State::Up(current) if Arc::ptr_eq(current, &session)) {
                *state = State::None;
            }
        }
    }

    async fn session(&self) -> Result<Arc<Session>> {
        let mut state = self.state.lock().await;
        let may_be_mended = self.may_be_mended.swap(false, Ordering::SeqCst);
        match &*state {
            State::Up(session) if may_be_mended && session.is_restricted.load(Ordering::SeqCst) => {
            }
            State::Up(session) if !session.handle.is_closed() => return Ok(session.clone()),
            State::Dead(since, why) if since.elapsed() < DEAD_TIME => bail!("{why}"),
            _ => {}
        }
        *state = State::None;
        let delay = self.backoff().delay(Instant::now());
        tokio::time::sleep(delay.map_err(anyhow::Error::msg)?).await;
        let mut retry = Retry::doubling(FIRST_RETRY, LONGEST_RETRY).timeout(RETRY_TIME);
        loop {
            let error = match self.sign_in().await {
                Ok(session) => {
                    self.backoff().accepted();
                    *state = State::Up(session.clone());
                    return Ok(session);
                }
                Err(error) => error.context(format!("cannot connect to {}", self.login.address)),
            };
            if error.is::<Refused>() {
                self.backoff().refused(Instant::now(), format!("{error:#}"));
                return Err(error);
            } else if error.is::<UnpinnedKey>() || self.login.host_key.is_none() {
                return Err(error);
            } else if retry.is_expired() {
                *state = State::Dead(Instant::now(), format!("{error:#}"));
                return Err(error);
            }
            retry.wait().await;
        }
    }

    async fn sign_in(&self) -> Result<Arc<Session>> {
        let signed_in = self.login.sign_in(&*self.via, &self.breaks);
        let signed_in = tokio::time::timeout(CONNECT_TIME, signed_in).await;
        Ok(Arc::new(Session {
            handle: signed_in.map_err(|_| anyhow!("it does not answer"))??,
            is_restricted: AtomicBool::new(false),
            socket_ban: OnceCell::new(),
        }))
    }
}
