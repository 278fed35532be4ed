//! The error that blames the user's commit.

/// An error caused by the commit that is being deployed, and not by Cutover or a server.
///
/// A stage that returns one is reported to the forge as a failure. Any other error is reported as
/// an internal error.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Fault(
    /// The message for the run's log and status.
    pub String,
);
