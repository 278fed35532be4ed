//! Which login a submodule is fetched with.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;

use super::{Location, Remote, Repository};

/// For a login that opens one repository only.
#[async_trait]
pub trait Tokens: Send + Sync {
    /// A token that can read `OWNER/NAME` on the same forge, if the app may have one.
    async fn for_repository(&self, slug: &str) -> Result<Option<String>>;
}

#[derive(Clone, Default)]
pub struct SubmoduleAccess {
    tokens: Option<Arc<dyn Tokens>>,
    is_for_fork: bool,
}

impl Repository<'_> {
    pub fn with_tokens(mut self, tokens: Arc<dyn Tokens>) -> Self {
        self.submodules.tokens = Some(tokens);
        self
    }

    /// A fork's author chooses its submodules, and could name any repository that the login opens.
    pub fn for_fork(mut self, is_for_fork: bool) -> Self {
        self.submodules.is_for_fork = is_for_fork;
        self
    }

    pub(super) async fn submodule_remote(&self, url: &str) -> Result<Remote> {
        let mut remote = self.remote.for_submodule(url)?;
        if self.submodules.is_for_fork {
            return public(remote).await.context(
                "a fork's check gets no login, so its submodules must be public. \
                 To check it, push its commit to a branch of the repository",
            );
        }
        if let Some(tokens) = &self.submodules.tokens
            && let Some((_, token)) = &mut remote.login
            && let Some(slug) = remote.location.slug()
            && let Some(own) = tokens.for_repository(slug).await?
        {
            *token = own;
        }
        Ok(remote)
    }
}

/// The repository as a stranger reaches it. Fails unless a stranger can read it.
async fn public(mut remote: Remote) -> Result<Remote> {
    remote.login = None;
    remote.deploy_key = None;
    if !matches!(remote.location, Location::Http(_)) {
        let web_address = remote.location.origin().zip(remote.location.slug());
        let (origin, slug) = web_address.context("its URL is a path on Cutover's machine")?;
        remote.location =
            format!("{origin}/{slug}.git").parse().map_err(|mistake: String| anyhow!(mistake))?;
    }
    // The mirror may have the commit from a deploy, and would then ask nobody. The cause is left
    // out, as its advice is to give a login.
    match remote.heads().await {
        Ok(_) => Ok(remote),
        Err(_) => Err(anyhow!("{} cannot be read without one", remote.location)),
    }
}
