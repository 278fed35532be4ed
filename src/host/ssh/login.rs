//! Signing in: the algorithms on offer, the host's key, and what it means when the host says no.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use russh::client::{self, AuthResult, DisconnectReason, GexParams, Handle};
use russh::keys::{Algorithm, HashAlg, PrivateKey, PrivateKeyWithHashAlg, PublicKeyOrCertificate};
use russh::{AlgorithmKind, MethodKind, Preferred, cipher, kex};
use tokio_util::io::InspectReader;

use crate::host::{Address, Host};
use crate::model::SshLogin;

/// A link that stays silent for three of these is given up.
const KEEPALIVE: Duration = Duration::from_secs(5);

/// The quick ones first. None uses SHA-1.
const KEY_EXCHANGES: &[kex::Name] = &[
    kex::MLKEM768X25519_SHA256,
    kex::CURVE25519,
    kex::CURVE25519_PRE_RFC_8731,
    kex::ECDH_SHA2_NISTP256,
    kex::ECDH_SHA2_NISTP384,
    kex::ECDH_SHA2_NISTP521,
    kex::SNTRUP761X25519_SHA512,
    kex::SNTRUP761X25519_SHA512_OPENSSH,
    kex::DH_G16_SHA512,
    kex::DH_GEX_SHA256,
    kex::DH_G14_SHA256,
    kex::DH_G18_SHA512,
    kex::EXTENSION_SUPPORT_AS_CLIENT,
    kex::EXTENSION_OPENSSH_STRICT_KEX_AS_CLIENT,
];

const CIPHERS: &[cipher::Name] = &[
    cipher::CHACHA20_POLY1305,
    cipher::AES_256_GCM,
    cipher::AES_128_GCM,
    cipher::AES_256_CTR,
    cipher::AES_192_CTR,
    cipher::AES_128_CTR,
];

/// The host's key is not pinned yet.
#[derive(Debug, thiserror::Error)]
#[error("the host's key is {0}. If that is right, give `--host-key {0}` or --accept-host-key")]
pub struct UnpinnedKey(pub String);

/// Trying again will not help until someone has changed a setting.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(String);

#[derive(Debug, thiserror::Error)]
#[error(
    "its host key is {shown}, but {pinned} is pinned. If the host was reinstalled, \
     run `cutover server set NAME --host-key {shown}`"
)]
struct WrongKey {
    shown: String,
    pinned: String,
}

/// Which of its keys a host is asked for. It shows one on a connection, and the pin may be another's.
#[derive(Clone, Copy, PartialEq)]
enum HostKeys {
    Any,
    EcdsaOrRsa,
    Rsa,
    Certificates,
}

impl HostKeys {
    const ALL: [Self; 4] = [Self::Any, Self::EcdsaOrRsa, Self::Rsa, Self::Certificates];

    fn algorithms(self) -> Preferred {
        let mut preferred =
            Preferred { kex: KEY_EXCHANGES.into(), cipher: CIPHERS.into(), ..Preferred::DEFAULT };
        match self {
            Self::Any => {}
            Self::EcdsaOrRsa => preferred.key.to_mut().retain(|key| *key != Algorithm::Ed25519),
            Self::Rsa => preferred.key.to_mut().retain(|key| matches!(key, Algorithm::Rsa { .. })),
            Self::Certificates => preferred.host_key_certificates = preferred.key.clone(),
        }
        preferred
    }
}

pub struct Login {
    pub address: SshLogin,
    identity: Arc<PrivateKey>,
    pub host_key: Option<String>,
    /// The index in [`HostKeys::ALL`] that last led to the pinned key.
    known_keys: AtomicUsize,
}

/// Checks the host's key, and counts the end of the connection.
pub struct Guard {
    pinned: Option<String>,
    has_passed: bool,
    breaks: Arc<AtomicU64>,
    /// The reason that sshd gave for hanging up.
    farewell: Arc<OnceLock<String>>,
}

impl client::Handler for Guard {
    type Error = anyhow::Error;

    async fn check_server_key(&mut self, key: &PublicKeyOrCertificate) -> Result<bool> {
        let key = match key {
            PublicKeyOrCertificate::PublicKey { key, .. } => key.key_data(),
            PublicKeyOrCertificate::Certificate(certificate) => certificate.public_key(),
        };
        let shown = key.fingerprint(HashAlg::Sha256).to_string();
        let pinned = self.pinned.clone().ok_or_else(|| UnpinnedKey(shown.clone()))?;
        if pinned != shown {
            bail!(WrongKey { shown, pinned });
        }
        self.has_passed = true;
        Ok(true)
    }

    async fn disconnected(&mut self, reason: DisconnectReason<anyhow::Error>) -> Result<()> {
        match reason {
            DisconnectReason::ReceivedDisconnect(said) => {
                self.farewell.get_or_init(|| said.message);
                Ok(())
            }
            DisconnectReason::Error(error) => Err(error),
        }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        self.breaks.fetch_add(self.has_passed.into(), Ordering::SeqCst);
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
            known_keys: AtomicUsize::new(0),
        })
    }

    /// Dials from `via`. The end of the connection is counted in `breaks`.
    pub async fn sign_in(&self, via: &dyn Host, breaks: &Arc<AtomicU64>) -> Result<Handle<Guard>> {
        let first = self.known_keys.load(Ordering::Relaxed);
        let others = (0..HostKeys::ALL.len()).filter(|index| *index != first);
        let mut wrong_key = None;
        let mut no_key = None;
        for index in [first].into_iter().chain(others) {
            // A certificate holds one of the keys that have been seen already.
            if HostKeys::ALL[index] == HostKeys::Certificates && wrong_key.is_some() {
                break;
            }
            let farewell = Arc::default();
            let guard = Guard {
                pinned: self.host_key.clone(),
                has_passed: false,
                breaks: breaks.clone(),
                farewell: Arc::clone(&farewell),
            };
            let error = match self.handshake(via, HostKeys::ALL[index], guard).await {
                Ok(mut session) => {
                    self.known_keys.store(index, Ordering::Relaxed);
                    self.authenticate(&mut session, &farewell).await?;
                    return Ok(session);
                }
                Err(error) => error,
            };
            match error.downcast_ref() {
                Some(russh::Error::NoCommonAlgo { kind, ours, theirs }) => {
                    let refusal = nothing_in_common(kind, ours, theirs);
                    if !matches!(kind, AlgorithmKind::Key) {
                        bail!(refusal);
                    }
                    no_key.get_or_insert(refusal);
                }
                _ if error.is::<WrongKey>() => {
                    wrong_key.get_or_insert(Refused(error.to_string()));
                }
                _ => return Err(error),
            }
        }
        Err(wrong_key.or(no_key).context("it showed no key")?.into())
    }

    async fn handshake(
        &self,
        via: &dyn Host,
        keys: HostKeys,
        guard: Guard,
    ) -> Result<Handle<Guard>> {
        let config = client::Config {
            keepalive_interval: Some(KEEPALIVE),
            keepalive_max: 3,
            preferred: keys.algorithms(),
            gex: GexParams::new(2048, 3072, 8192)?,
            ..Default::default()
        };
        let stream =
            via.connect(&Address::Tcp(self.address.host.clone(), self.address.port)).await?;
        let (reader, writer) = tokio::io::split(stream);
        let greeting = Arc::<OnceLock<String>>::default();
        let heard = greeting.clone();
        let reader = InspectReader::new(reader, move |bytes: &[u8]| {
            heard.get_or_init(|| String::from_utf8_lossy(bytes).into());
        });
        let connected =
            client::connect_stream(Arc::new(config), tokio::io::join(reader, writer), guard).await;
        connected.map_err(|error| match greeting.get().and_then(|said| turned_away(said)) {
            Some(cause) => anyhow!(cause),
            None => error,
        })
    }

    async fn authenticate(
        &self,
        session: &mut Handle<Guard>,
        farewell: &OnceLock<String>,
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
            "it refused the identity: add its public half to {user}'s authorized_keys, and see \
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
            "it takes no keys: set `PubkeyAuthentication yes` in its sshd_config".into()
        } else if let Some(said) = farewell.get() {
            format!("{refused}. It said: {}", said.escape_debug())
        } else {
            bail!("it hung up during the login");
        };
        bail!(Refused(cause))
    }
}

fn nothing_in_common(kind: &AlgorithmKind, ours: &[String], theirs: &[String]) -> Refused {
    let setting = match kind {
        AlgorithmKind::Kex => "KexAlgorithms",
        AlgorithmKind::Key => "HostKeyAlgorithms",
        AlgorithmKind::Cipher => "Ciphers",
        AlgorithmKind::Mac => "MACs",
        AlgorithmKind::Compression => "Compression",
    };
    Refused(format!(
        "it allows only {}: add one of {} to {setting} in its sshd_config",
        theirs.join(",").escape_debug(),
        ours.join(",")
    ))
}

/// What a greeting means that is not SSH's own.
fn turned_away(greeting: &str) -> Option<&'static str> {
    if greeting.starts_with("Not allowed at this time") {
        Some(
            "its sshd turns this address away for now, after failed logins or too many at once \
             (PerSourcePenalties, MaxStartups): wait, or list the address in PerSourcePenaltyExemptList",
        )
    } else if greeting.starts_with("Exceeded MaxStartups") {
        Some("its sshd has too many logins under way: raise MaxStartups in its sshd_config")
    } else {
        greeting.starts_with("HTTP/").then_some("a web server is on that port, and not sshd")
    }
}
