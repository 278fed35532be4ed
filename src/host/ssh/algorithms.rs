//! The SSH algorithms that Cutover offers.

use russh::keys::Algorithm;
use russh::{Preferred, cipher, kex};

/// The key exchanges, with the fast ones first. None of them uses SHA-1.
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

/// Which types of host key to ask for. A host presents only one key on a connection, and the
/// pinned key may be of another type.
#[derive(Clone, Copy, PartialEq)]
pub enum HostKeyTypes {
    Any,
    EcdsaOrRsa,
    Rsa,
    Certificates,
}

impl HostKeyTypes {
    pub const ALL: [Self; 4] = [Self::Any, Self::EcdsaOrRsa, Self::Rsa, Self::Certificates];

    pub fn algorithms(self) -> Preferred {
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
