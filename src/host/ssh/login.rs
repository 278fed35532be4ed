//! The SSH login: the handshake, the check of the host key, and authentication.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use russh::client::{self, AuthResult, DisconnectReason, GexParams, Handle};
use russh::keys::{HashAlg, PrivateKey, PrivateKeyWithHashAlg, PublicKeyOrCertificate};
use russh::{AlgorithmKind, MethodKind};
use tokio_util::io::InspectReader;

use super::algorithms::HostKeyTypes;
use super::errors::{self, Refused, UnpinnedKey, WrongKey};
use crate::host::address::Address;
use crate::host::interface::Host;
use crate::model::SshLogin;

/// A connection is closed after three keepalives in a row get no answer.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);

/// What is needed to log in to one host.
pub struct Login {
    pub address: SshLogin,
    identity: Arc<PrivateKey>,
    /// The fingerprint of the pinned host key.
    pub host_key: Option<String>,
    /// The index in [`HostKeyTypes::ALL`] that last led to the pinned key.
    last_key_types: AtomicUsize,
}

/// The handler of one connection. It checks the host key, and counts the disconnect when dropped.
pub struct Handler {
    pinned: Option<String>,
    is_key_verified: bool,
    disconnects: Arc<AtomicU64>,
    /// The reason that sshd gave for disconnecting.
    disconnect_reason: Arc<OnceLock<String>>,
}

impl client::Handler for Handler {
    type Error = anyhow::Error;

    async fn check_server_key(&mut self, key: &PublicKeyOrCertificate) -> Result<bool> {
        let key = match key {
            PublicKeyOrCertificate::PublicKey { key, .. } => key.key_data(),
            PublicKeyOrCertificate::Certificate(certificate) => certificate.public_key(),
        };
        let presented = key.fingerprint(HashAlg::Sha256).to_string();
        let pinned = self.pinned.clone().ok_or_else(|| UnpinnedKey(presented.clone()))?;
        if pinned != presented {
            bail!(WrongKey { presented, pinned });
        }
        self.is_key_verified = true;
        Ok(true)
    }

    async fn disconnected(&mut self, reason: DisconnectReason<anyhow::Error>) -> Result<()> {
        match reason {
            DisconnectReason::ReceivedDisconnect(text) => {
                self.disconnect_reason.get_or_init(|| text.message);
                Ok(())
            }
            DisconnectReason::Error(error) => Err(error),
        }
    }
}

impl Drop for Handler {
    fn drop(&mut self) {
        self.disconnects.fetch_add(self.is_key_verified.into(), Ordering::SeqCst);
    }
}

impl Login {
    pub fn new(address: &SshLogin, identity: &str, host_key: Option<String>) -> Result<Self> {
        let identity = russh::keys::decode_secret_key(identity, None).ok();
        let identity =
            identity.context("the identity must be an SSH private key with no passphrase")?;
        Ok(Self {
            address: address.clone(),
            identity: Arc::new(identity),
            host_key,
            last_key_types: AtomicUsize::new(0),
        })
    }

    /// Connects from `via` and logs in. When the connection ends, `disconnects` is incremented.
    pub async fn connect(
        &self,
        via: &dyn Host,
        disconnects: &Arc<AtomicU64>,
    ) -> Result<Handle<Handler>> {
        let first = self.last_key_types.load(Ordering::Relaxed);
        let others = (0..HostKeyTypes::ALL.len()).filter(|index| *index != first);
        let mut wrong_key = None;
        let mut no_key = None;
        for index in [first].into_iter().chain(others) {
            // A certificate would contain one of the keys that have been seen already.
            if HostKeyTypes::ALL[index] == HostKeyTypes::Certificates && wrong_key.is_some() {
                break;
            }
            let disconnect_reason = Arc::default();
            let handler = Handler {
                pinned: self.host_key.clone(),
                is_key_verified: false,
                disconnects: disconnects.clone(),
                disconnect_reason: Arc::clone(&disconnect_reason),
            };
            let error = match self.handshake(via, HostKeyTypes::ALL[index], handler).await {
                Ok(mut session) => {
                    self.last_key_types.store(index, Ordering::Relaxed);
                    self.authenticate(&mut session, &disconnect_reason).await?;
                    return Ok(session);
                }
                Err(error) => error,
            };
            match error.downcast_ref() {
                Some(russh::Error::NoCommonAlgo { kind, ours, theirs }) => {
                    let mismatch = errors::no_common_algorithm(kind, ours, theirs);
                    if !matches!(kind, AlgorithmKind::Key) {
                        bail!(mismatch);
                    }
                    no_key.get_or_insert(mismatch);
                }
                _ if error.is::<WrongKey>() => {
                    wrong_key.get_or_insert(Refused(error.to_string()));
                }
                _ => return Err(error),
            }
        }
        Err(wrong_key.or(no_key).context("it presented no host key")?.into())
    }

    async fn handshake(
        &self,
        via: &dyn Host,
        keys: HostKeyTypes,
        handler: Handler,
    ) -> Result<Handle<Handler>> {
        let config = client::Config {
            keepalive_interval: Some(KEEPALIVE_INTERVAL),
            keepalive_max: 3,
            preferred: keys.algorithms(),
            gex: GexParams::new(2048, 3072, 8192)?,
            ..Default::default()
        };
        let stream =
            via.connect(&Address::Tcp(self.address.host.clone(), self.address.port)).await?;
        let (reader, writer) = tokio::io::split(stream);
        let banner = Arc::<OnceLock<String>>::default();
        let first_read = banner.clone();
        let reader = InspectReader::new(reader, move |bytes: &[u8]| {
            first_read.get_or_init(|| String::from_utf8_lossy(bytes).into());
        });
        let connected =
            client::connect_stream(Arc::new(config), tokio::io::join(reader, writer), handler)
                .await;
        connected.map_err(|error| {
            match banner.get().and_then(|text| errors::explain_banner(text)) {
                Some(cause) => anyhow!(cause),
                None => error,
            }
        })
    }

    async fn authenticate(
        &self,
        session: &mut Handle<Handler>,
        disconnect_reason: &OnceLock<String>,
    ) -> Result<()> {
        let hash = if self.identity.algorithm().is_rsa() {
            session.best_supported_rsa_hash().await?.flatten()
        } else {
            None
        };
        let key = PrivateKeyWithHashAlg::new(self.identity.clone(), hash);
        let user = &self.address.user;
        let AuthResult::Failure { remaining_methods, partial_success } =
            session.authenticate_publickey(user, key).await?
        else {
            return Ok(());
        };
        let refused = format!(
            "it refused the identity: add its public key to {user}'s authorized_keys, and check \
             that sshd lets {user} in ({}AllowUsers, PubkeyAcceptedAlgorithms)",
            if user == "root" { "PermitRootLogin, " } else { "" }
        );
        let cause = if partial_success {
            format!(
                "it wants a second factor after the key: set `AuthenticationMethods publickey` \
                 under `Match User {user}` in its sshd_config"
            )
        } else if remaining_methods.contains(&MethodKind::PublicKey) {
            refused
        } else if !remaining_methods.is_empty() {
            "it accepts no keys: set `PubkeyAuthentication yes` in its sshd_config".into()
        } else if let Some(text) = disconnect_reason.get() {
            format!("{refused}. It said: {}", text.escape_debug())
        } else {
            bail!("it closed the connection during the login");
        };
        bail!(Refused(cause))
    }
}
