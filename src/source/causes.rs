//! What libgit2's errors mean, and what to do about each.

use std::io::ErrorKind;
use std::path::Path;

use git2::{ErrorClass, ErrorCode};

#[derive(PartialEq)]
pub enum Protocol {
    Http,
    Ssh,
}

/// A format that git has and libgit2 has not.
pub fn unsupported_format(error: &git2::Error) -> Option<String> {
    let said = error.message();
    if said.contains("object format") && said.contains("sha256") {
        return Some(
            "it uses SHA-256 object names, and Cutover reads only SHA-1: move its history to a \
             repository made with `git init --object-format=sha1`, by `git fast-export --all` and \
             `git fast-import`"
                .into(),
        );
    }
    Some(match said.strip_prefix("unsupported extension name ")? {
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

/// Why the repository at `path` does not open.
pub fn on_disk(path: &Path, error: &git2::Error) -> String {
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

/// Why a git server cannot be read.
pub fn on_the_way(error: &git2::Error, protocol: Protocol) -> String {
    let said = error.message().trim();
    let has = |part: &str| said.to_lowercase().contains(part);
    let advice = if let Some(cause) = unsupported_format(error) {
        return cause;
    } else if error.code() == ErrorCode::Timeout {
        return format!("it timed out ({said})");
    } else if has("unable to exchange encryption keys") {
        "its sshd allows no algorithm that Cutover's git has: add curve25519-sha256 or \
         ecdh-sha2-nistp256 to its KexAlgorithms, and see its Ciphers and HostKeyAlgorithms"
    } else if has("failed getting banner") {
        "no sshd is on that port, or it turns this address away after failed logins \
         (PerSourcePenalties, fail2ban)"
    } else if protocol == Protocol::Ssh && (has("hex digit in length") || has("bad packet length"))
    {
        "the login prints something before git starts: silence the start-up files of that user's shell"
    } else if error.class() == ErrorClass::Ssl || error.code() == ErrorCode::Certificate {
        "see that its certificate is for this name, and from an authority that this machine trusts"
    } else {
        "check the URL, and that this machine can reach it"
    };
    format!("{said}: {advice}")
}
