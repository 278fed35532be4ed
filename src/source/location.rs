//! Parses a repository's address: a URL, `USER@HOST:PATH`, or a local path.

use std::fmt;
use std::path::{Component, PathBuf};
use std::str::FromStr;

use url::Url;

/// Where a repository is. A location never contains a password or a token.
#[derive(Clone, Debug, PartialEq)]
pub enum Location {
    Path(PathBuf),
    Http(Url),
    Ssh {
        url: Url,
        /// Whether the address was `user@host:path`, whose path starts at the user's home.
        scp_like: bool,
    },
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = || {
            "the repository must be an https:// or ssh:// URL, USER@HOST:PATH, or an absolute path"
                .to_owned()
        };
        if text.starts_with('/') {
            return Ok(Self::Path(text.into()));
        }
        let scp_like = !text.contains("://");
        let url = match text.split_once(':') {
            Some((authority, path)) if scp_like && !authority.contains('/') => {
                Url::parse(&format!("ssh://{authority}/{path}"))
            }
            _ => Url::parse(text),
        };
        let url = url.map_err(|_| invalid())?;
        let is_http = matches!(url.scheme(), "http" | "https");
        if url.password().is_some() || (is_http && !url.username().is_empty()) {
            return Err(
                "the repository's URL contains credentials: remove them, and use --forge-token-file"
                    .into(),
            );
        }
        match url.scheme() {
            "file" => url.to_file_path().map(Self::Path).map_err(|()| invalid()),
            "ssh" if url.has_host() => Ok(Self::Ssh { url, scp_like }),
            _ if is_http => Ok(Self::Http(url)),
            _ => Err(invalid()),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => path.display().fmt(f),
            Self::Ssh { url, scp_like: true } => {
                let path =
                    percent_encoding::percent_decode_str(url.path().get(1..).unwrap_or_default());
                write!(f, "{}:{}", url.authority(), path.decode_utf8_lossy())
            }
            Self::Http(url) | Self::Ssh { url, .. } => url.fmt(f),
        }
    }
}

impl Location {
    pub(super) fn url(&self) -> Option<&Url> {
        match self {
            Self::Path(_) => None,
            Self::Http(url) | Self::Ssh { url, .. } => Some(url),
        }
    }

    pub fn host(&self) -> Option<&str> {
        self.url()?.host_str()
    }

    /// The forge's web address. For SSH it is taken to be HTTPS on the same host.
    pub fn origin(&self) -> Option<String> {
        match self {
            Self::Http(url) => Some(url.origin().ascii_serialization()),
            // GitHub and GitLab have a host of their own for SSH on port 443.
            _ => Some(match self.host()? {
                "ssh.github.com" => "https://github.com".into(),
                "altssh.gitlab.com" => "https://gitlab.com".into(),
                host => format!("https://{host}"),
            }),
        }
    }

    /// The repository's name on its forge, as `OWNER/NAME`.
    pub fn slug(&self) -> Option<&str> {
        let path = self.url()?.path().trim_matches('/');
        Some(path.strip_suffix(".git").unwrap_or(path))
    }

    /// Resolves a submodule's `./…` or `../…` URL against this location.
    pub(super) fn join(&self, relative: &str) -> Option<Self> {
        let inside = |url: &Url| {
            Url::parse(&format!("{}/", url.as_str().trim_end_matches('/')))?.join(relative)
        };
        Some(match self {
            Self::Http(url) => Self::Http(inside(url).ok()?),
            Self::Ssh { url, scp_like } => {
                Self::Ssh { url: inside(url).ok()?, scp_like: *scp_like }
            }
            Self::Path(path) => {
                let mut resolved = path.clone();
                for part in std::path::Path::new(relative).components() {
                    match part {
                        Component::ParentDir => {
                            resolved.pop();
                        }
                        Component::Normal(name) => resolved.push(name),
                        _ => {}
                    }
                }
                Self::Path(resolved)
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_address_form_gives_its_forge_and_round_trips() {
        for (text, origin) in [
            ("https://git.example.com/acme/shop.git", "https://git.example.com"),
            ("http://localhost:3000/acme/shop/", "http://localhost:3000"),
            ("git@git.example.com:acme/shop.git", "https://git.example.com"),
            ("ssh://git@ssh.github.com:443/acme/shop.git", "https://github.com"),
            ("ssh://git@git.example.com:2222/acme/shop.git", "https://git.example.com"),
        ] {
            let location: Location = text.parse().unwrap();
            assert_eq!(
                (location.origin().as_deref(), location.slug()),
                (Some(origin), Some("acme/shop"))
            );
            assert_eq!(location.to_string(), text);
        }
    }

    #[test]
    fn a_url_with_credentials_is_rejected_without_echoing_them() {
        for text in ["https://me:hunter2@example.com/a/b", "https://hunter2@example.com/a/b"] {
            assert!(!text.parse::<Location>().unwrap_err().contains("hunter2"));
        }
        assert!(
            "ftp://example.com/a".parse::<Location>().is_err()
                && "a/b".parse::<Location>().is_err()
        );
    }

    #[test]
    fn relative_submodule_urls_start_inside_the_repository() {
        for (from, expected) in [
            ("https://example.com/acme/shop.git", "https://example.com/acme/lib.git"),
            ("git@example.com:acme/shop.git", "git@example.com:acme/lib.git"),
            ("git@example.com:/srv/shop.git", "git@example.com:/srv/lib.git"),
            ("/srv/git/shop.git", "/srv/git/lib.git"),
        ] {
            assert_eq!(
                from.parse::<Location>().unwrap().join("../lib.git").unwrap().to_string(),
                expected
            );
        }
    }
}
