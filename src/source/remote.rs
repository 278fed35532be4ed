//! Reaching a repository: logins, host keys, and what it means when that fails.

use std::cell::RefCell;
use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, bail};
use git2::{
    CertificateCheckStatus, Cred, CredentialType, Direction, ErrorClass, ErrorCode, ProxyOptions,
    RemoteCallbacks,
};
use tokio_util::sync::CancellationToken;
use url::Url;

use super::host_key::HostKey;
use super::{Location, causes};
use crate::host::egress::{EgressDenied, EgressPolicy};
use crate::model::CommitSha;

#[derive(Clone)]
pub struct Remote {
    pub location: Location,
    pub reach: EgressPolicy,
    /// The user name and token for HTTP.
    pub login: Option<(String, String)>,
    pub deploy_key: Option<String>,
    /// The `SHA256:…` fingerprint that an SSH host must show. With none, `known_hosts` decides.
    pub host_key: Option<String>,
}

/// An SSH host that is neither pinned nor in `known_hosts`.
#[derive(Debug, thiserror::Error)]
#[error(
    "its SSH host key is not known. If {0} is the right one, pin it with `--repo-host-key {0}`"
)]
pub struct UnknownHostKey(pub String);

/// What a repository has, without fetching it.
pub struct Heads {
    pub default_branch: Option<String>,
    pub branches: BTreeMap<String, CommitSha>,
}

/// One visit to a remote. It remembers why a callback said no, which libgit2 does not pass on.
pub(super) struct Visit<'a> {
    remote: &'a Remote,
    stop: CancellationToken,
    objection: RefCell<Option<anyhow::Error>>,
}

impl Remote {
    pub(super) fn visit(&self, stop: CancellationToken) -> Visit<'_> {
        Visit { remote: self, stop, objection: RefCell::default() }
    }

    /// Fails if the repository is where its tenant may not reach.
    pub async fn permit(&self) -> Result<()> {
        match self.location.url() {
            Some(url) => self.reach.check(url).await,
            None if self.reach == EgressPolicy::Anywhere => Ok(()),
            None => Err(EgressDenied("a path on Cutover's machine".into()).into()),
        }
    }

    /// A redirect could lead anywhere, and libgit2 takes that setting only from a repository.
    pub(super) fn open_in<'r>(&self, repo: &'r git2::Repository) -> Result<git2::Remote<'r>> {
        let (mut config, wanted) = (
            repo.config()?,
            if self.reach == EgressPolicy::Anywhere { "initial" } else { "false" },
        );
        if config.get_string("http.followRedirects").unwrap_or("initial".into()) != wanted {
            config.set_str("http.followRedirects", wanted)?;
        }
        Ok(repo.remote_anonymous(&self.location.to_string())?)
    }

    pub async fn heads(&self) -> Result<Heads> {
        self.permit().await?;
        let remote = self.clone();
        tokio::task::spawn_blocking(move || remote.list()).await?
    }

    fn list(&self) -> Result<Heads> {
        let visit = self.visit(CancellationToken::new());
        let scratch = tempfile::tempdir()?;
        let repo = git2::Repository::init_bare(&scratch)?;
        let mut remote = self.open_in(&repo)?;
        let connection =
            remote.connect_auth(Direction::Fetch, Some(visit.callbacks()), Some(proxy()));
        let connection = connection.map_err(|error| visit.explain(&error))?;
        let branch = |name: &str| name.strip_prefix("refs/heads/").map(String::from);
        let heads = connection.list()?;
        let tip = |head: &git2::RemoteHead| {
            Some((branch(head.name())?, head.oid().to_string().parse().ok()?))
        };
        let branches: BTreeMap<_, _> = heads.iter().filter_map(tip).collect();
        let named = heads.iter().find_map(|head| branch(head.symref_target()?));
        let only = || branches.keys().next().filter(|_| branches.len() == 1).cloned();
        // A repository with no commits yet advertises nothing, but a local one can be asked.
        let unborn = || {
            let Location::Path(path) = &self.location else { return None };
            let repo = git2::Repository::open(path).ok().filter(|_| branches.is_empty())?;
            branch(repo.find_reference("HEAD").ok()?.symbolic_target().ok()??)
        };
        Ok(Heads { default_branch: named.or_else(only).or_else(unborn), branches })
    }

    /// A repository's text chooses `url`, so logins go along only to the same host, and a local
    /// path is followed only from a local repository.
    pub(super) fn for_submodule(&self, url: &str) -> Result<Self> {
        let location = if url.starts_with("./") || url.starts_with("../") {
            self.location.join(url).context("its URL leads nowhere")?
        } else {
            url.parse().map_err(|mistake: String| anyhow!(mistake))?
        };
        let location = match (self.location.url(), location.url()) {
            (Some(_), None) => bail!("its URL is a path on Cutover's machine"),
            // The same host by another protocol: use the one that the app has a login for.
            (Some(own), Some(other))
                if own.host() == other.host()
                    && (own.scheme() == "ssh") != (other.scheme() == "ssh") =>
            {
                let path = format!("/{}", other.path().trim_start_matches('/'));
                self.location.join(&path).context("its URL leads nowhere")?
            }
            _ => location,
        };
        let endpoint =
            |url: &Url| (url.scheme().to_owned(), url.host_str().map(String::from), url.port());
        if location.url().map(endpoint) == self.location.url().map(endpoint) {
            return Ok(Self { location, ..self.clone() });
        }
        Ok(Self { location, reach: self.reach, login: None, deploy_key: None, host_key: None })
    }
}

pub(super) fn proxy() -> ProxyOptions<'static> {
    let mut options = ProxyOptions::new();
    options.auto();
    options
}

impl Visit<'_> {
    fn object(&self, objection: anyhow::Error) -> git2::Error {
        self.objection.replace(Some(objection));
        git2::Error::from_str("refused")
    }

    pub fn callbacks(&self) -> RemoteCallbacks<'_> {
        let mut callbacks = RemoteCallbacks::new();
        callbacks.transfer_progress(|_| !self.stop.is_cancelled());
        callbacks.sideband_progress(|_| !self.stop.is_cancelled());
        let mut tried = false;
        callbacks.credentials(move |url, user, allowed| {
            let user = user.unwrap_or("git");
            if allowed == CredentialType::USERNAME {
                return Cred::username(user);
            }
            // Left alone, libgit2 offers a wrong login 15 times.
            let again = std::mem::replace(&mut tried, true);
            let Remote { location, login, deploy_key, .. } = self.remote;
            let same_origin =
                Url::parse(url).ok().map(|url| url.origin()) == location.url().map(Url::origin);
            let advice = match (location, login, deploy_key) {
                (Location::Ssh { .. }, _, Some(key)) if !again => {
                    return Cred::ssh_key_from_memory(user, None, key, None);
                }
                (Location::Http(_), Some((user, token)), _) if !again && same_origin => {
                    return Cred::userpass_plaintext(user, token);
                }
                (Location::Ssh { .. }, _, Some(_)) => {
                    "it refused the deploy key: add its public half to the repository"
                }
                (Location::Ssh { .. }, _, None) => {
                    "it needs a key: give one with --deploy-key-file"
                }
                (_, Some(_), _) => {
                    "it refused the token: give one that can read it with --forge-token-file"
                }
                (_, None, _) => {
                    "it is private or does not exist: check the URL, or give --forge-token-file"
                }
            };
            Err(self.object(anyhow!(advice)))
        });
        callbacks.certificate_check(|certificate, _| {
            let Some(key) = certificate.as_hostkey().and_then(|key| key.hostkey()) else {
                return Ok(CertificateCheckStatus::CertificatePassthrough);
            };
            let key = HostKey::parse(key);
            let HostKey { fingerprint: shown, algorithm, .. } = &key;
            match &self.remote.host_key {
                Some(pinned) if key.is(pinned) => Ok(CertificateCheckStatus::CertificateOk),
                Some(pinned) => Err(self.object(anyhow!(
                    "its SSH host key is {shown}, but {pinned} is pinned. Of its keys, the pin must \
                     be that of the {algorithm} one. If this is it, run \
                     `cutover app set APP --repo-host-key {shown}`"
                ))),
                None => {
                    self.objection.replace(Some(UnknownHostKey(shown.clone()).into()));
                    Ok(CertificateCheckStatus::CertificatePassthrough)
                }
            }
        });
        callbacks
    }

    /// Whether the fault lies with the other side or the way there, and not with the mirror.
    pub fn is_to_blame(&self, error: &git2::Error) -> bool {
        let on_the_way = [
            ErrorClass::Net,
            ErrorClass::Http,
            ErrorClass::Ssh,
            ErrorClass::Ssl,
            ErrorClass::Callback,
        ];
        self.stop.is_cancelled()
            || error.code() == ErrorCode::Timeout
            || on_the_way.contains(&error.class())
    }

    pub fn explain(&self, error: &git2::Error) -> anyhow::Error {
        // A host with no pin may still have been in `known_hosts`.
        let stands = |objection: &anyhow::Error| {
            !objection.is::<UnknownHostKey>() || error.code() == ErrorCode::Certificate
        };
        let cause = self.objection.take().filter(stands).unwrap_or_else(|| {
            anyhow!(match &self.remote.location {
                Location::Path(path) => causes::on_disk(path, error),
                Location::Http(_) => causes::on_the_way(error, causes::Protocol::Http),
                Location::Ssh { .. } => causes::on_the_way(error, causes::Protocol::Ssh),
            })
        });
        cause.context(format!("cannot read the repository {}", self.remote.location))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_follows_a_submodule_only_to_its_own_host() {
        let location = "https://example.com/acme/shop.git".parse().unwrap();
        let parent = Remote {
            reach: EgressPolicy::Anywhere,
            location,
            login: Some(("u".into(), "t".into())),
            deploy_key: None,
            host_key: None,
        };
        let reach = |url| {
            parent
                .for_submodule(url)
                .map(|remote| (remote.location.to_string(), remote.login.is_some()))
        };
        for same in
            ["../lib.git", "https://example.com/acme/lib.git", "git@example.com:acme/lib.git"]
        {
            assert_eq!(reach(same).unwrap(), ("https://example.com/acme/lib.git".into(), true));
        }
        for other in [
            "https://example.org/a.git",
            "http://example.com/a.git",
            "https://example.com:8443/a.git",
        ] {
            assert_eq!(reach(other).unwrap(), (other.into(), false));
        }
        assert!(
            reach("/srv/git/other.git").is_err() && reach("file:///srv/git/other.git").is_err()
        );
    }
}
