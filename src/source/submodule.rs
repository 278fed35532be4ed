//! Chooses the credentials that a submodule is fetched with.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;

use super::{Location, Remote, Repository};

/// A source of tokens for submodules, for credentials whose tokens each read only one repository.
#[async_trait]
pub trait Tokens: Send + Sync {
    /// Gets a token that can read `OWNER/NAME` on the same forge, if the app may have one.
    async fn for_repository(&self, slug: &str) -> Result<Option<String>>;
}

/// How a repository's submodules may be authenticated.
#[derive(Clone, Default)]
pub struct SubmoduleAccess {
    tokens: Option<Arc<dyn Tokens>>,
    is_for_fork: bool,
}

impl Repository<'_> {
    /// Makes submodules on the same forge get their tokens from `tokens`.
    pub fn with_tokens(mut self, tokens: Arc<dyn Tokens>) -> Self {
        self.submodules.tokens = Some(tokens);
        self
    }

    /// Sets whether the commit comes from a fork. A fork's submodules get no credentials, because
    /// its author could name any repository that the credentials can read.
    pub fn for_fork(mut self, is_for_fork: bool) -> Self {
        self.submodules.is_for_fork = is_for_fork;
        self
    }

    /// The remote to fetch the submodule at `url` from.
    pub(super) async fn submodule_remote(&self, url: &str) -> Result<Remote> {
        let mut remote = self.remote.for_submodule(url)?;
        if self.submodules.is_for_fork {
            return require_public(remote).await.context(
                "a fork's check gets no credentials, so its submodules must be public. \
                 To check it, push its commit to a branch of the repository",
            );
        }
        if let Some(tokens) = &self.submodules.tokens
            && let Some((_, token)) = &mut remote.http_credentials
            && let Some(slug) = remote.location.slug()
            && let Some(own) = tokens.for_repository(slug).await?
        {
            *token = own;
        }
        Ok(remote)
    }
}

/// Removes the credentials from `remote`, and fails unless it can be read without them.
async fn require_public(mut remote: Remote) -> Result<Remote> {
    remote.http_credentials = None;
    remote.deploy_key = None;
    if !matches!(remote.location, Location::Http(_)) {
        let web_address = remote.location.origin().zip(remote.location.slug());
        let (origin, slug) = web_address.context("its URL is a path on Cutover's machine")?;
        remote.location =
            format!("{origin}/{slug}.git").parse().map_err(|error: String| anyhow!(error))?;
    }
    // The mirror may have the commit from a deploy, and would then not contact the remote at all.
    // The cause of a failure is left out, because its advice is to give credentials.
    match remote.heads().await {
        Ok(_) => Ok(remote),
        Err(_) => Err(anyhow!("{} cannot be read without credentials", remote.location)),
    }
}
