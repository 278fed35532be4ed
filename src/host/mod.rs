//! A machine, as far as Cutover needs one: its files and its sockets.

pub mod docker;
pub mod http;
mod local;

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{fmt, io};

use anyhow::Result;
use async_trait::async_trait;
pub use local::Local;
use tokio::io::{AsyncRead, AsyncWrite};

#[async_trait]
pub trait Host: Send + Sync {
    /// Opens a connection as the host itself would, so that its loopback is within reach.
    async fn connect(&self, address: &Address) -> io::Result<Box<dyn Connection>>;

    /// Replaces the file in one step that survives a power cut.
    async fn write_file(&self, path: &Path, content: &[u8], mode: u32) -> Result<()>;

    async fn read_file(&self, path: &Path) -> Result<Option<Vec<u8>>>;

    /// Makes the folder and its parents. Only the folder itself is given `mode`.
    async fn create_dir(&self, path: &Path, mode: u32) -> Result<()>;

    fn docker_socket(&self) -> Result<Address>;

    /// Whether files and sockets that root owns are open to Cutover there.
    fn is_root(&self) -> bool;

    async fn is_listening(&self, port: u16) -> bool {
        self.connect(&Address::loopback(port)).await.is_ok()
    }
}

pub trait Connection: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Connection for T {}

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
