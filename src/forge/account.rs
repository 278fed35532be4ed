//! An app's credentials for its forge, and the API calls that are made with them.

use super::api::Api;
use super::github_app::{GitHubApp, Permission};
use super::{Forge, ForgeError, Message, forge, github};
use crate::host::egress::EgressPolicy;
use crate::model::{App, ForgeLink, Variables, credential, names};

/// An app's authenticated access to its forge.
pub struct Account {
    link: ForgeLink,
    credentials: Credentials,
    egress: EgressPolicy,
}

enum Credentials {
    Token(String),
    GitHubApp { id: u64, key: String },
}

impl Account {
    /// Returns `None` if the app has no forge, or no credentials for it.
    pub fn of(app: &App, credentials: &Variables, egress: EgressPolicy) -> Option<Self> {
        let link = app.forge.clone()?;
        let credentials = match (link.github_app_id, credentials.get(credential::GITHUB_APP_KEY)) {
            (Some(id), Some(key)) => Credentials::GitHubApp { id, key: key.clone() },
            _ => Credentials::Token(credentials.get(credential::FORGE_TOKEN)?.clone()),
        };
        Some(Self { link, credentials, egress })
    }

    pub fn forge(&self) -> &'static dyn Forge {
        forge(self.link.kind)
    }

    /// Gets a token that can read the app's repository.
    pub async fn git_token(&self) -> Result<String, ForgeError> {
        self.token(Permission::Contents).await
    }

    /// Gets a token that can read the repository `slug`. Only a GitHub App needs a separate token
    /// for a submodule, and it asks for one only if `slug` has the same owner as the app's
    /// repository. Otherwise the result is `None`.
    pub async fn submodule_token(&self, slug: &str) -> Result<Option<String>, ForgeError> {
        let Credentials::GitHubApp { id, key } = &self.credentials else { return Ok(None) };
        let owner = |repo: &str| repo.split('/').next().map(str::to_lowercase);
        let has_same_owner = owner(slug) == self.link.repo.as_deref().and_then(owner);
        if names::forge_repo(slug).is_err() || !has_same_owner {
            return Ok(None);
        }
        match self.github_app(*id, key).token(slug, Permission::Contents).await {
            Ok(token) => Ok(Some(token)),
            // The App is not installed on that repository, which may still be public.
            Err(ForgeError::Denied(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Sets a commit status.
    pub async fn post_status(&self, message: &Message) -> Result<(), ForgeError> {
        let api = self.api(Permission::Statuses).await?;
        self.forge().post_status(&api, message).await
    }

    /// Creates a GitHub deployment, and returns its id.
    pub async fn create_deployment(&self, message: &Message) -> Result<u64, ForgeError> {
        let api = self.api(Permission::Deployments).await?;
        github::create_deployment(&api, message).await
    }

    /// Sets the status of the GitHub deployment `id`.
    pub async fn post_deployment_status(
        &self,
        id: u64,
        message: &Message,
    ) -> Result<(), ForgeError> {
        let api = self.api(Permission::Deployments).await?;
        github::post_deployment_status(&api, id, message).await
    }

    /// Adds a webhook to the repository, or updates the one that already has `url`.
    pub async fn register_webhook(&self, url: &str, secret: &str) -> Result<(), ForgeError> {
        let api = self.api(Permission::Webhooks).await?;
        self.forge().register_webhook(&api, url, secret).await
    }

    async fn api(&self, permission: Permission) -> Result<Api, ForgeError> {
        let token = self.token(permission).await?;
        Api::new(&self.link, self.egress, self.forge().authorization(&token))
    }

    /// Gets a token for the app's repository. A GitHub App's token has only `permission`, and only
    /// on that repository.
    async fn token(&self, permission: Permission) -> Result<String, ForgeError> {
        match &self.credentials {
            Credentials::Token(token) => Ok(token.clone()),
            Credentials::GitHubApp { id, key } => {
                let repo = self.link.repo.as_deref().unwrap_or_default();
                self.github_app(*id, key).token(repo, permission).await
            }
        }
    }

    fn github_app<'a>(&'a self, id: u64, key: &'a str) -> GitHubApp<'a> {
        GitHubApp { link: &self.link, egress: self.egress, id, key }
    }
}
