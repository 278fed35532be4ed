//! The address of a TCP or Unix socket on a host.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

/// The address of a socket, as seen from the host that it is on.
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

/// Accepts the address formats of both Caddy and Docker.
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
    fn addresses_are_parsed_as_caddy_and_docker_write_them() {
        for text in
            ["unix//run/a.sock", "unix//run/a.sock|0600", "unix:///run/a.sock", "/run/a.sock"]
        {
            assert_eq!(text.parse(), Ok(Address::Unix("/run/a.sock".into())), "{text}");
        }
        for text in ["127.0.0.1:2019", ":2019", "http://127.0.0.1:2019/", "tcp/127.0.0.1:2019"] {
            assert_eq!(text.parse(), Ok(Address::loopback(2019)), "{text}");
        }
        assert!("localhost".parse::<Address>().is_err());
        assert!("https://a:1".parse::<Address>().is_err());
    }
}
