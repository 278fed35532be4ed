//! A machine, as far as Cutover needs one: its commands, its files and its sockets.

pub mod docker;
pub mod egress;
pub mod facts;
pub mod http;
mod local;
pub mod ports;
pub mod retry;
mod ssh;

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::{fmt, io};

use anyhow::{Result, ensure};
use async_trait::async_trait;
use bytes::Bytes;
pub use local::Local;
pub use ssh::{Ssh, UnpinnedKey};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

/// The most that one read of a file, or a command whose output is collected, gives.
const LARGEST_READ: usize = 4 << 20;

#[async_trait]
pub trait Host: Send + Sync {
    /// Opens a connection as the host itself would, so that its loopback is within reach.
    async fn connect(&self, address: &Address) -> io::Result<Box<dyn Connection>>;

    /// Runs a command as root, through sudo if need be, and returns its exit code.
    async fn exec(&self, command: &[&str], input: Input<'_>, sink: &Sink) -> Result<i32>;

    /// Replaces the file in one step that survives a power cut. Its folder is made if it is missing.
    async fn write_file(&self, path: &Path, content: &[u8], mode: u32) -> Result<()>;

    /// The file's length, and up to [`LARGEST_READ`] bytes from `offset`. `None` if it is not there.
    async fn read_from(&self, path: &Path, offset: u64) -> Result<Option<(u64, Vec<u8>)>>;

    /// Empties the file in place, for one that another process is appending to.
    async fn truncate(&self, path: &Path) -> Result<()>;

    /// Makes the folder, as Cutover's own, and its parents. Only the folder itself is given `mode`.
    async fn create_dir(&self, path: &Path, mode: u32) -> Result<()>;

    /// Removes the file or the whole folder, if it is there.
    async fn remove(&self, path: &Path) -> Result<()>;

    /// Whether sockets that root owns are open to Cutover there.
    fn is_root(&self) -> bool;

    /// Whether its loopback is this process's own.
    fn is_local(&self) -> bool {
        false
    }

    /// Makes each first name in `dir` a symbolic link to the second, unless it is one already.
    async fn link(&self, dir: &Path, links: &[(String, String)]) -> Result<()>;

    /// How many connections to the host have broken so far.
    fn disconnect_count(&self) -> u64;

    /// Someone is waiting for the host: if it has refused a login, the next is not put off for long.
    fn retry_login(&self) {}

    /// The same host, for a stream that lasts or is read slowly, and must hold up nothing else.
    fn dedicated(&self) -> Arc<dyn Host>;

    async fn read_file(&self, path: &Path) -> Result<Option<Vec<u8>>> {
        Ok(self.read_from(path, 0).await?.map(|(_, content)| content))
    }

    /// Under /var/lib, where Docker keeps its images.
    async fn free_megabytes(&self) -> Result<u64> {
        let (code, report, _) =
            collect(|sink| async move { self.exec(&facts::DF, Box::new(&[][..]), &sink).await })
                .await;
        code.and_then(|_| facts::free_megabytes(&report))
    }

    async fn is_listening(&self, port: u16) -> bool {
        self.connect(&Address::loopback(port)).await.is_ok()
    }
}

pub type Input<'a> = Box<dyn AsyncRead + Send + Unpin + 'a>;

/// Part of what a command wrote.
#[derive(Debug)]
pub enum Chunk {
    Out(Bytes),
    Err(Bytes),
}

/// Takes a command's output, and holds the command back while it is full.
pub type Sink = mpsc::Sender<Chunk>;

/// Does `work`, and returns its result with the start of its standard output and error.
pub async fn collect<T, F: Future<Output = T>>(
    work: impl FnOnce(Sink) -> F,
) -> (T, Vec<u8>, Vec<u8>) {
    let (sink, mut pieces) = mpsc::channel(16);
    let (mut out, mut err) = (Vec::new(), Vec::new());
    let gather = async {
        while let Some(piece) = pieces.recv().await {
            let (kept, bytes) = match piece {
                Chunk::Out(bytes) => (&mut out, bytes),
                Chunk::Err(bytes) => (&mut err, bytes),
            };
            if kept.len() < 2 * LARGEST_READ {
                kept.extend(bytes);
            }
        }
    };
    let (result, ()) = tokio::join!(work(sink), gather);
    (result, out, err)
}

/// Runs shell `steps` as root, and returns their output. Whatever varies is in `arguments`, and so stays text.
pub async fn script(
    host: &dyn Host,
    steps: &str,
    arguments: &[&str],
    input: impl AsyncRead + Send + Unpin,
) -> Result<Vec<u8>> {
    let command = [&["sh", "-ec", steps, "sh"], arguments].concat();
    let (code, out, err) =
        collect(|sink| async move { host.exec(&command, Box::new(input), &sink).await }).await;
    let (code, said) = (code?, String::from_utf8_lossy(&err));
    let is_sudos = |line: &str| line.contains("sudo") && !line.contains("unable to resolve host");
    let advice = if said.lines().any(is_sudos) {
        ": the user must be root, or have sudo with no password"
    } else {
        ""
    };
    ensure!(
        code == 0,
        "{}{advice}",
        if said.trim().is_empty() {
            format!("a command exited with code {code}")
        } else {
            said.trim().into()
        }
    );
    Ok(out)
}

pub trait Connection: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Connection for T {}

/// A way to something that listens.
#[derive(Clone)]
pub struct Dialer {
    pub host: Arc<dyn Host>,
    pub address: Address,
    /// What a relay at `address` must be told first.
    pub greeting: String,
}

impl Dialer {
    pub async fn open(&self) -> io::Result<Box<dyn Connection>> {
        let mut connection = self.host.connect(&self.address).await?;
        connection.write_all(self.greeting.as_bytes()).await?;
        Ok(connection)
    }
}

/// Where the output of work goes.
pub trait Output: Send + Sync {
    /// Raw bytes from a program, cut anywhere.
    fn write(&self, bytes: &[u8]);

    /// Whole lines of Cutover's own.
    fn say(&self, text: &str);
}

/// For work that belongs to no run.
pub struct ProcessLog;

impl Output for ProcessLog {
    fn write(&self, bytes: &[u8]) {
        self.say(&String::from_utf8_lossy(bytes));
    }

    fn say(&self, text: &str) {
        tracing::info!("{text}");
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Address {
    Tcp(String, u16),
    Unix(PathBuf),
}

impl Address {
    pub fn loopback(port: u16) -> Self {
        Self::Tcp("127.0.0.1".into(), port)
    }
}

/// Reads the spellings of both Caddy and Docker.
impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let strip =
            |prefixes: &[&str]| prefixes.iter().find_map(|prefix| text.strip_prefix(prefix));
        let path = strip(&["unix://", "unix:", "unix/"]).unwrap_or(text);
        if path.starts_with('/') {
            return Ok(Self::Unix(path.split('|').next().unwrap_or(path).into()));
        }
        let authority = strip(&["http://", "tcp://", "tcp/"]).unwrap_or(text).trim_end_matches('/');
        match authority.rsplit_once(':').map(|(name, port)| (name, port.parse())) {
            Some(("", Ok(port))) => Ok(Self::loopback(port)),
            Some((name, Ok(port))) if !name.contains('/') => {
                Ok(Self::Tcp(name.trim_matches(['[', ']']).into(), port))
            }
            _ => Err(format!(
                "`{text}` is neither HOST:PORT nor a socket such as unix//run/admin.sock"
            )),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(name, port) if name.contains(':') => write!(f, "[{name}]:{port}"),
            Self::Tcp(name, port) => write!(f, "{name}:{port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_caddy_and_docker_write_them() {
        for text in
            ["unix//run/a.sock", "unix//run/a.sock|0600", "unix:///run/a.sock", "/run/a.sock"]
        {
            assert_eq!(text.parse(), Ok(Address::Unix("/run/a.sock".into())), "{text}");
        }
        for text in ["127.0.0.1:2019", ":2019", "http://127.0.0.1:2019/", "tcp/127.0.0.1:2019"] {
            assert_eq!(text.parse(), Ok(Address::loopback(2019)), "{text}");
        }
        assert!(
            "localhost".parse::<Address>().is_err() && "https://a:1".parse::<Address>().is_err()
        );
    }
}
