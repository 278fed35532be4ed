//! The error of a use case. Each message names the cause, and what to do about it.

pub type Result<T, E = Problem> = std::result::Result<T, E>;

/// Why a request failed. The HTTP server maps each variant to a status code.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Unauthorized(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    NotFound(String),
    /// The request is valid, but the current state does not allow it.
    #[error("{0}")]
    Conflict(String),
    /// A host presented an SSH key that is not pinned, and the user must verify it.
    #[error("{detail}")]
    UnpinnedKey { shown: String, detail: String },
    #[error("{0}")]
    TooLarge(String),
    #[error("{0}")]
    Timeout(String),
    #[error("{0}")]
    RateLimited(String),
    /// Only the given node can handle the request. Nothing has been changed.
    #[error("only the node {} can do this, at {}: check its --node-url", .0.name, .0.url)]
    WrongNode(Box<crate::model::Node>),
    /// Docker, Caddy, a repository or a forge failed.
    #[error("{0:#}")]
    Upstream(anyhow::Error),
    #[error("{0:#}")]
    Internal(anyhow::Error),
}

impl From<anyhow::Error> for Problem {
    fn from(error: anyhow::Error) -> Self {
        if crate::store::is_conflict(&error) {
            return Self::Conflict(
                "another request took the same name or port meanwhile: try again".into(),
            );
        }
        Self::Internal(error)
    }
}

/// The model's validation functions return their errors as strings.
impl From<String> for Problem {
    fn from(message: String) -> Self {
        Self::Invalid(message)
    }
}
