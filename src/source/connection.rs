//! Connecting to a remote with libgit2: credentials, host keys, and why a connection failed.

use std::cell::RefCell;

use anyhow::anyhow;
use git2::cert::Cert;
use git2::{
    CertificateCheckStatus, Cred, CredentialType, ErrorClass, ErrorCode, ProxyOptions,
    RemoteCallbacks,
};
use tokio_util::sync::CancellationToken;
use url::Url;

use super::diagnosis::{self, Protocol};
use super::host_key::HostKey;
use super::{Location, Remote};

/// An SSH host's key, with this fingerprint, is neither pinned nor in `known_hosts`.
#[derive(Debug, thiserror::Error)]
#[error(
    "its SSH host key is not known. If {0} is the right one, pin it with `--repo-host-key {0}`"
)]
pub struct UnknownHostKey(pub String);

/// One attempt to read from a remote.
pub(super) struct Attempt<'a> {
    remote: &'a Remote,
    stop: CancellationToken,
    /// Why a callback rejected the connection. libgit2 does not pass that reason on.
    rejection: RefCell<Option<anyhow::Error>>,
}

/// Options that use the proxy from git's configuration or the environment, if there is one.
pub(super) fn proxy() -> ProxyOptions<'static> {
    let mut options = ProxyOptions::new();
    options.auto();
    options
}

impl<'a> Attempt<'a> {
    /// Cancelling `stop` aborts a transfer.
    pub fn new(remote: &'a Remote, stop: CancellationToken) -> Self {
        Self { remote, stop, rejection: RefCell::default() }
    }

    /// The callbacks with which libgit2 authenticates, checks the host key and notices `stop`.
    pub fn callbacks(&self) -> RemoteCallbacks<'_> {
        let mut callbacks = RemoteCallbacks::new();
        callbacks.transfer_progress(|_| !self.stop.is_cancelled());
        callbacks.sideband_progress(|_| !self.stop.is_cancelled());
        let mut has_tried = false;
        callbacks.credentials(move |url, user, allowed| {
            let user = user.unwrap_or("git");
            if allowed == CredentialType::USERNAME {
                return Cred::username(user);
            }
            // Credentials are offered only once. libgit2 would offer wrong ones 15 times.
            let is_retry = std::mem::replace(&mut has_tried, true);
            if !is_retry && let Some(credentials) = self.credentials(url, user) {
                return credentials;
            }
            Err(self.reject(anyhow!(self.authentication_advice())))
        });
        callbacks.certificate_check(|certificate, _| self.check_host_key(certificate));
        callbacks
    }

    /// The credentials to offer to `url`. A token is not sent to another origin after a redirect.
    fn credentials(&self, url: &str, ssh_user: &str) -> Option<Result<Cred, git2::Error>> {
        match &self.remote.location {
            Location::Ssh { .. } => {
                let key = self.remote.deploy_key.as_ref()?;
                Some(Cred::ssh_key_from_memory(ssh_user, None, key, None))
            }
            Location::Http(own) if Url::parse(url).ok()?.origin() == own.origin() => {
                let (user, token) = self.remote.http_credentials.as_ref()?;
                Some(Cred::userpass_plaintext(user, token))
            }
            Location::Http(_) | Location::Path(_) => None,
        }
    }

    /// What to tell the user when the remote still asks for credentials.
    fn authentication_advice(&self) -> &'static str {
        let is_ssh = matches!(self.remote.location, Location::Ssh { .. });
        if is_ssh && self.remote.deploy_key.is_some() {
            "it refused the deploy key: add its public half to the repository"
        } else if is_ssh {
            "it needs a key: give one with --deploy-key-file"
        } else if self.remote.http_credentials.is_some() {
            "it refused the token: give one that can read it with --forge-token-file"
        } else {
            "it is private or does not exist: check the URL, or give --forge-token-file"
        }
    }

    /// Compares an SSH host's key with the pinned one. TLS certificates, and hosts without a pin,
    /// are left to libgit2's own checks.
    fn check_host_key(&self, certificate: &Cert) -> Result<CertificateCheckStatus, git2::Error> {
        let Some(key) = certificate.as_hostkey().and_then(|key| key.hostkey()) else {
            return Ok(CertificateCheckStatus::CertificatePassthrough);
        };
        let key = HostKey::parse(key);
        let HostKey { fingerprint, algorithm, .. } = &key;
        match &self.remote.host_key {
            Some(pinned) if key.matches(pinned) => Ok(CertificateCheckStatus::CertificateOk),
            Some(pinned) => Err(self.reject(anyhow!(
                "its SSH host key is {fingerprint}, but {pinned} is pinned. Of its keys, the pin \
                 must be that of the {algorithm} one. If this is it, run \
                 `cutover app set APP --repo-host-key {fingerprint}`"
            ))),
            None => {
                self.rejection.replace(Some(UnknownHostKey(fingerprint.clone()).into()));
                Ok(CertificateCheckStatus::CertificatePassthrough)
            }
        }
    }

    /// Saves `reason` for [`Self::explain`], and returns an error for the callback to fail with.
    fn reject(&self, reason: anyhow::Error) -> git2::Error {
        self.rejection.replace(Some(reason));
        git2::Error::from_str("refused")
    }

    /// Whether `error` comes from the remote, the network or cancellation, and so does not suggest
    /// that the mirror is damaged.
    pub fn is_connection_error(&self, error: &git2::Error) -> bool {
        let network_classes = [
            ErrorClass::Net,
            ErrorClass::Http,
            ErrorClass::Ssh,
            ErrorClass::Ssl,
            ErrorClass::Callback,
        ];
        self.stop.is_cancelled()
            || error.code() == ErrorCode::Timeout
            || network_classes.contains(&error.class())
    }

    /// Turns libgit2's error into one that names the repository and says what to do.
    pub fn explain(&self, error: &git2::Error) -> anyhow::Error {
        // A host with no pin may still have been in `known_hosts`.
        let is_the_cause = |rejection: &anyhow::Error| {
            !rejection.is::<UnknownHostKey>() || error.code() == ErrorCode::Certificate
        };
        let cause = self.rejection.take().filter(is_the_cause).unwrap_or_else(|| {
            anyhow!(match &self.remote.location {
                Location::Path(path) => diagnosis::local_error(path, error),
                Location::Http(_) => diagnosis::network_error(error, Protocol::Http),
                Location::Ssh { .. } => diagnosis::network_error(error, Protocol::Ssh),
            })
        });
        cause.context(format!("cannot read the repository {}", self.remote.location))
    }
}
