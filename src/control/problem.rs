//! Why a request was not carried out. Each message names the cause, and what to do about it.

pub type Result<T, E = Problem> = std::result::Result<T, E>;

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
    /// The request is fine, but not as things stand.
    #[error("{0}")]
    Conflict(String),
    /// A host has shown a key that someone must vouch for.
    #[error("{detail}")]
    UnpinnedKey { shown: String, detail: String },
    #[error("{0}")]
    TooLarge(String),
    #[error("{0}")]
    Timeout(String),
    #[error("{0}")]
    RateLimited(String),
    /// Only this other node can do it. Nothing has been changed.
    #[error("this is for the node {} to do, at {}: check its --node-url", .0.name, .0.url)]
    WrongNode(Box<crate::model::Node>),
    /// Docker, Caddy, a repository or a forge would not do its part.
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

/// The model's checks give their complaint as text.
impl From<String> for Problem {
    fn from(mistake: String) -> Self {
        Self::Invalid(mistake)
    }
}
