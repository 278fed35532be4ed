//! A machine over SSH. One connection carries its commands, its files, and tunnels to its sockets.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use async_trait::async_trait;
use russh::client::{self, Handle, Msg};
use russh::keys::{HashAlg, PrivateKey, PrivateKeyWithHashAlg, PublicKeyOrCertificate};
use russh::{Channel, ChannelMsg};
use tokio::sync::{Mutex, Semaphore};

use super::{Address, Connection, Host, Input, LARGEST_READ, Piece, Sink, script};
use crate::model::SshLogin;

const CONNECT_TIME: Duration = Duration::from_secs(10);
/// How long a host that cannot be reached is tried for, and then how long it is taken to be dead.
const RETRY_TIME: Duration = Duration::from_secs(10);
const MOURNING: Duration = Duration::from_secs(3);
/// A link that stays silent for three of these is given up.
const KEEPALIVE: Duration = Duration::from_secs(5);
/// sshd allows ten sessions on a connection by default. Tunnels do not count.
const MOST_COMMANDS: usize = 8;

/// The host's key is not pinned yet.
#[derive(Debug, thiserror::Error)]
#[error("the host's key is {0}. If that is right, give `--host-key {0}` or --accept-host-key")]
pub struct UnpinnedKey(pub String);

/// Trying again would not help.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Refused(String);

pub struct Ssh {
    /// The machine from which it is dialled.
    via: Arc<dyn Host>,
    login: SshLogin,
    identity: Arc<PrivateKey>,
    host_key: Option<String>,
    link: Mutex<Link>,
    breaks: Arc<AtomicU64>,
    commands: Semaphore,
}

enum Link {
    None,
    Up(Arc<Handle<Guard>>),
    Dead(Instant, String),
}

/// Checks the host's key, and counts the end of the connection.
struct Guard {
    pinned: Option<String>,
    /// Set once the key has passed.
    breaks: (Arc<AtomicU64>, bool),
}

impl client::Handler for Guard {
    type Error = anyhow::Error;

    async fn check_server_key(&mut self, key: &PublicKeyOrCertificate) -> Result<bool> {
        let PublicKeyOrCertificate::PublicKey { key, .. } = key else { return Ok(false) };
        let shown = key.fingerprint(HashAlg::Sha256).to_string();
        let pinned = self.pinned.as_ref().ok_or_else(|| UnpinnedKey(shown.clone()))?;
        if *pinned != shown {
            bail!(Refused(format!(
                "its host key is {shown}, but {pinned} is pinned. If the host was reinstalled, \
                 run `cutover server set NAME --host-key {shown}`"
            )));
        }
        self.breaks.1 = true;
        Ok(true)
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        self.breaks.0.fetch_add(self.breaks.1.into(), Ordering::SeqCst);
    }
}

impl Ssh {
    pub fn new(
        via: Arc<dyn Host>,
        login: &SshLogin,
        identity: &str,
        host_key: Option<String>,
    ) -> Result<Self> {
        let identity = russh::keys::decode_secret_key(identity, None).ok();
        let identity =
            identity.context("the identity must be an SSH private key with no passphrase")?;
        Ok(Self::with(via, login.clone(), Arc::new(identity), host_key))
    }

    fn with(
        via: Arc<dyn Host>,
        login: SshLogin,
        identity: Arc<PrivateKey>,
        host_key: Option<String>,
    ) -> Self {
        let (link, commands) = (Mutex::new(Link::None), Semaphore::new(MOST_COMMANDS));
        Self { via, login, identity, host_key, link, breaks: Arc::default(), commands }
    }

    async fn sign_in(&self) -> Result<Handle<Guard>> {
        let config = client::Config {
            keepalive_interval: Some(KEEPALIVE),
            keepalive_max: 3,

            ..Default::default()
        };
        let guard = Guard { pinned: self.host_key.clone(), breaks: (self.breaks.clone(), false) };
        let stream =
            self.via.connect(&Address::Tcp(self.login.host.clone(), self.login.port)).await?;
        let mut session = client::connect_stream(Arc::new(config), stream, guard).await?;
        let hash = if self.identity.algorithm().is_rsa() {
            session.best_supported_rsa_hash().await?.flatten()
        } else {
            None
        };
        let key = PrivateKeyWithHashAlg::new(self.identity.clone(), hash);
        if !session.authenticate_publickey(&self.login.user, key).await?.success() {
            bail!(Refused(format!(
                "it refused the identity: add its public half to {}'s authorized_keys",
                self.login.user
            )));
        }
        Ok(session)
    }

    async fn session(&self) -> Result<Arc<Handle<Guard>>> {
        let mut link = self.link.lock().await;
        match &*link {
            Link::Up(session) if !session.is_closed() => return Ok(session.clone()),
            Link::Dead(since, why) if since.elapsed() < MOURNING => bail!("{why}"),
            _ => {}
        }
        let began = Instant::now();
        loop {
            let attempt = tokio::time::timeout(CONNECT_TIME, self.sign_in()).await;
            let error = match attempt.unwrap_or_else(|_| Err(anyhow!("it does not answer"))) {
                Ok(session) => {
                    let session = Arc::new(session);
                    *link = Link::Up(session.clone());
                    return Ok(session);
                }
                Err(error) => error.context(format!("cannot connect to {}", self.login)),
            };
            if error.is::<Refused>() || error.is::<UnpinnedKey>() || self.host_key.is_none() {
                return Err(error);
            } else if began.elapsed() > RETRY_TIME {
                *link = Link::Dead(Instant::now(), format!("{error:#}"));
                return Err(error);
            }
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }

    /// A channel to `address`, or else for a command. A connection that turns out to be broken is made anew.
    async fn channel(&self, address: Option<&Address>) -> Result<Channel<Msg>> {
        let open = async || {
            let session = self.session().await?;
            anyhow::Ok(match address {
                None => session.channel_open_session().await,
                Some(Address::Tcp(name, port)) => {
                    session.channel_open_direct_tcpip(name, (*port).into(), "127.0.0.1", 0).await
                }
                Some(Address::Unix(path)) => {
                    session.channel_open_direct_streamlocal(path.to_string_lossy()).await
                }
            })
        };
        match open().await? {
            Ok(channel) => Ok(channel),
            Err(refusal @ russh::Error::ChannelOpenFailure(_)) => Err(refusal.into()),
            Err(_) => {
                *self.link.lock().await = Link::None;
                Ok(open().await??)
            }
        }
    }
}

#[async_trait]
impl Host for Ssh {
    async fn connect(&self, address: &Address) -> io::Result<Box<dyn Connection>> {
        match self.channel(Some(address)).await {
            Ok(channel) => Ok(Box::new(channel.into_stream())),
            Err(error) if error.is::<russh::Error>() => {
                Err(io::Error::new(io::ErrorKind::ConnectionRefused, error))
            }
            Err(error) => Err(io::Error::new(io::ErrorKind::HostUnreachable, format!("{error:#}"))),
        }
    }

    async fn exec(&self, command: &[&str], input: Input<'_>, sink: &Sink) -> Result<i32> {
        let sudo: &[&str] = if self.is_root() { &[] } else { &["sudo", "-n", "--"] };
        let line = shlex::try_join(sudo.iter().chain(command).copied())?;
        let _place = self.commands.acquire().await?;
        let (mut reader, writer) = self.channel(None).await?.split();
        writer.exec(false, line).await?;
        let feed = async {
            // The command need not read it all, and its exit code tells if something went wrong.
            writer.data(input).await.ok();
            writer.eof().await.ok();
            std::future::pending().await
        };
        let drain = async {
            let mut code = None;
            while let Some(message) = reader.wait().await {
                match message {
                    ChannelMsg::Data { data } => sink.send(Piece::Out(data)).await?,
                    ChannelMsg::ExtendedData { data, .. } => sink.send(Piece::Err(data)).await?,
                    ChannelMsg::ExitStatus { exit_status } => code = exit_status.try_into().ok(),
                    ChannelMsg::ExitSignal { .. } => code = Some(128),
                    _ => {}
                }
            }
            code.with_context(|| format!("the connection to {} broke", self.login))
        };
        tokio::select! {
            code = drain => code,
            never = feed => never,
        }
    }

    async fn link(&self, dir: &Path, links: &[(String, String)]) -> Result<()> {
        let steps = r#"cd "$1"; shift
        while [ $# != 0 ]; do [ "$(readlink -- "$1")" = "$2" ] || ln -sfn -- "$2" "$1"; shift 2; done"#;
        let (dir, names) =
            (dir.to_string_lossy(), links.iter().flat_map(|(name, target)| [name, target]));
        let arguments: Vec<_> = [&*dir].into_iter().chain(names.map(String::as_str)).collect();
        script(self, steps, &arguments, &[][..]).await.map(drop)
    }

    async fn write_file(&self, path: &Path, content: &[u8], mode: u32) -> Result<()> {
        // The length is checked, because a link that breaks looks like the end of the input.
        let steps = r#"umask 022; mkdir -p "${1%/*}"; draft=$(mktemp "$1.XXXXXX"); trap 'rm -f "$draft"' EXIT
            cat >"$draft"; [ "$(wc -c <"$draft")" = "$3" ]; chmod "$2" "$draft"; sync "$draft"; mv -f "$draft" "$1"; sync "${1%/*}""#;
        let arguments =
            [&*path.to_string_lossy(), &format!("{mode:o}"), &content.len().to_string()];
        script(self, steps, &arguments, content)
            .await
            .map(drop)
            .with_context(|| format!("cannot write {}", path.display()))
    }

    async fn read_from(&self, path: &Path, offset: u64) -> Result<Option<(u64, Vec<u8>)>> {
        let steps = r#"[ -e "$1" ] || exit 0; wc -c <"$1"; tail -c "+$2" "$1" | head -c "$3""#;
        let arguments = [
            &*path.to_string_lossy(),
            &offset.saturating_add(1).min(1 << 62).to_string(),
            &LARGEST_READ.to_string(),
        ];
        let mut answer = script(self, steps, &arguments, &[][..]).await?;
        let Some(end) = answer.iter().position(|&byte| byte == b'\n') else { return Ok(None) };
        let content = answer.split_off(end + 1);
        Ok(Some((String::from_utf8_lossy(&answer).trim().parse()?, content)))
    }

    async fn truncate(&self, path: &Path) -> Result<()> {
        script(self, r#": >"$1""#, &[&path.to_string_lossy()], &[][..]).await.map(drop)
    }

    async fn create_dir(&self, path: &Path, mode: u32) -> Result<()> {
        let arguments = [&*path.to_string_lossy(), &format!("{mode:o}"), &self.login.user];
        script(self, r#"install -d -m "$2" -o "$3" "$1""#, &arguments, &[][..]).await.map(drop)
    }

    async fn remove(&self, path: &Path) -> Result<()> {
        script(self, r#"rm -rf -- "$1""#, &[&path.to_string_lossy()], &[][..]).await.map(drop)
    }

    fn is_root(&self) -> bool {
        self.login.user == "root"
    }

    fn breaks(&self) -> u64 {
        self.breaks.load(Ordering::SeqCst)
    }

    fn apart(&self) -> Arc<dyn Host> {
        Arc::new(Self::with(
            self.via.apart(),
            self.login.clone(),
            self.identity.clone(),
            self.host_key.clone(),
        ))
    }
}
