//! Turns Docker's errors into messages for users.

use std::io;

use anyhow::{Result, anyhow};
use bollard::errors::Error;
use bollard::models::ErrorResponse;

use crate::host::address::Address;
use crate::host::interface::Host;

const INSTALL_ADVICE: &str = "install and start it (apt-get install docker.io; systemctl start \
    docker)";

/// The daemon was reached, and reported that the operation failed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct DaemonError(pub String);

impl DaemonError {
    /// Takes the message from the body of an error response.
    pub(super) fn from_body(body: String) -> Self {
        Self(serde_json::from_str::<ErrorResponse>(&body).map_or(body, |error| error.message))
    }
}

/// Converts one of bollard's errors to Docker's own message, without bollard's prefix.
pub fn api_error(error: Error) -> anyhow::Error {
    match error {
        error if is_unreadable_log(&error) => anyhow!(
            "the server's Docker keeps no log that can be read back: in its daemon.json, set a \
             `log-driver` other than `none` and take `cache-disabled` out of `log-opts`, then \
             restart Docker and the app"
        ),
        Error::DockerResponseServerError { message, .. }
        | Error::DockerStreamError { error: message } => anyhow!("{}", message.trim()),
        Error::RequestTimeoutError => anyhow!("Docker did not answer in time"),
        other => anyhow!("{other}"),
    }
}

/// Converts a 404 response to `None`, and any other error with [`api_error`].
pub fn optional<T>(result: Result<T, Error>) -> Result<Option<T>> {
    match result {
        Err(Error::DockerResponseServerError { status_code: 404, .. }) => Ok(None),
        other => other.map(Some).map_err(api_error),
    }
}

/// Whether Docker was asked for a log that it does not keep.
pub fn is_unreadable_log(error: &Error) -> bool {
    error.to_string().contains("logging driver does not support reading")
}

/// Adds advice to an error from connecting to Docker's socket.
pub fn connect_error(host: &dyn Host, socket: &Address, error: &io::Error) -> io::Error {
    let advice = match error.kind() {
        io::ErrorKind::HostUnreachable => return io::Error::other(error.to_string()),
        io::ErrorKind::PermissionDenied => {
            "add this user to the `docker` group, or run as root".into()
        }
        _ if host.is_local() => format!("{INSTALL_ADVICE}, or set DOCKER_HOST"),
        // sshd reports a socket that the user may not open in the same way as a missing one.
        _ => format!("{INSTALL_ADVICE}, and check that the user is root or in the `docker` group"),
    };
    io::Error::other(format!("cannot reach Docker at {socket} ({error}): {advice}"))
}
