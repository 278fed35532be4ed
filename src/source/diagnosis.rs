//! What libgit2's errors mean, and what to do about each.

use std::io::ErrorKind;
use std::path::Path;

use git2::{ErrorClass, ErrorCode};

/// How a git server is reached.
#[derive(PartialEq)]
pub enum Protocol {
    Http,
    Ssh,
}

/// Explains `error` if its cause is a repository format that git supports and libgit2 does not.
pub fn unsupported_format(error: &git2::Error) -> Option<String> {
    let message = error.message();
    if message.contains("object format") && message.contains("sha256") {
        return Some(
            "it uses SHA-256 object names, and Cutover reads only SHA-1: move its history to a \
             repository made with `git init --object-format=sha1`, by `git fast-export --all` and \
             `git fast-import`"
                .into(),
        );
    }
    Some(match message.strip_prefix("unsupported extension name ")? {
        "extensions.refstorage" => {
            "it keeps its refs in the reftable format, which Cutover reads only through a git \
             server: run `git refs migrate --ref-format=files` in it, or give its ssh:// or \
             https:// URL"
                .into()
        }
        name => format!(
            "it has {name} set, which Cutover reads only through a git server: give its ssh:// or \
             https:// URL"
        ),
    })
}

/// Explains why the repository at `path` does not open.
pub fn local_error(path: &Path, error: &git2::Error) -> String {
    let denied = |folder: &Path| {
        folder.read_dir().is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
    };
    if let Some(cause) = unsupported_format(error) {
        cause
    } else if denied(path) || denied(&path.join(".git")) {
        "Cutover's user may not read it: add that user to the folder's group".into()
    } else if error.code() == ErrorCode::NotFound {
        "no git repository can be opened there".into()
    } else {
        format!("no git repository can be opened there ({})", error.message().trim())
    }
}

/// Explains why a git server cannot be read.
pub fn network_error(error: &git2::Error, protocol: Protocol) -> String {
    let message = error.message().trim();
    let has = |part: &str| message.to_lowercase().contains(part);
    let advice = if let Some(cause) = unsupported_format(error) {
        return cause;
    } else if error.code() == ErrorCode::Timeout {
        return format!("it timed out ({message})");
    } else if has("unable to exchange encryption keys") {
        "its sshd allows no algorithm that Cutover's git has: add curve25519-sha256 or \
         ecdh-sha2-nistp256 to its KexAlgorithms, and see its Ciphers and HostKeyAlgorithms"
    } else if has("failed getting banner") {
        "no sshd is on that port, or it blocks this address after failed logins \
         (PerSourcePenalties, fail2ban)"
    } else if protocol == Protocol::Ssh && (has("hex digit in length") || has("bad packet length"))
    {
        "the login prints something before git starts: silence the start-up files of that user's \
         shell"
    } else if error.class() == ErrorClass::Ssl || error.code() == ErrorCode::Certificate {
        "see that its certificate is for this name, and from an authority that this machine trusts"
    } else {
        "check the URL, and that this machine can reach it"
    };
    format!("{message}: {advice}")
}
