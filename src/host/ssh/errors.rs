//! The ways in which an SSH login fails, each with advice for the user.

use russh::AlgorithmKind;

/// The host's key is not pinned yet.
#[derive(Debug, thiserror::Error)]
#[error("the host's key is {0}. If that is right, give `--host-key {0}` or --accept-host-key")]
pub struct UnpinnedKey(pub String);

/// The host refused the login. Retrying will not help until someone has changed a setting.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub String);

/// The host presented a key other than the pinned one.
#[derive(Debug, thiserror::Error)]
#[error(
    "its host key is {presented}, but {pinned} is pinned. If the host was reinstalled, \
     run `cutover server set NAME --host-key {presented}`"
)]
pub struct WrongKey {
    pub presented: String,
    pub pinned: String,
}

/// The error for a host that supports none of the algorithms of one `kind` that Cutover offers.
pub fn no_common_algorithm(kind: &AlgorithmKind, ours: &[String], theirs: &[String]) -> Refused {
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

/// Explains what a host sent in place of the SSH banner, if it is something known.
pub fn explain_banner(banner: &str) -> Option<&'static str> {
    if banner.starts_with("Not allowed at this time") {
        Some(
            "its sshd turns this address away for now, after failed logins or too many at once \
             (PerSourcePenalties, MaxStartups): wait, or list the address in \
             PerSourcePenaltyExemptList",
        )
    } else if banner.starts_with("Exceeded MaxStartups") {
        Some("its sshd has too many logins under way: raise MaxStartups in its sshd_config")
    } else {
        banner.starts_with("HTTP/").then_some("a web server is on that port, and not sshd")
    }
}
