//! Forges: reading their webhooks, and telling them how runs went.

mod api;
mod gitea;
mod github;
mod github_app;
mod gitlab;
mod hook;
mod payload;
mod reason;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use api::Refusal;
use api::{Api, Login};
use async_trait::async_trait;
pub use github::push_request;
use github_app::Permission;
pub use hook::{Hook, Notice, signature};

use crate::host::egress::EgressPolicy;
use crate::model::{App, ForgeKind, ForgeLink, Report, Variables, credential, names};

#[async_trait]
pub trait Forge: Send + Sync {
    /// Whether the request comes from someone who knows `secret`. Compares in constant time.
    fn is_signed(&self, hook: &Hook, secret: &str) -> bool;

    /// The event's name, and the forge's id for the delivery.
    fn heading<'a>(&self, hook: &'a Hook) -> (Option<&'a str>, Option<&'a str>);

    fn read(&self, event: &str, json: &[u8]) -> Result<Notice, String>;

    /// The API's base URL for a forge whose web address is `origin`.
    fn api_url(&self, origin: &str) -> String;

    /// The web address of the forge's hosted service, if it has a single one.
    fn public_origin(&self) -> Option<&'static str> {
        None
    }

    /// The labels of a host name that suggest this forge, as `gitlab` does in `gitlab.example.com`.
    fn host_labels(&self) -> &'static [&'static str];

    /// The user name that goes with a token when cloning.
    fn git_user(&self) -> &'static str;

    /// The header that carries a token to the API.
    fn authorization(&self, token: &str) -> (&'static str, String);

    /// Other headers that every API request carries.
    fn api_headers(&self) -> &'static [(&'static str, &'static str)] {
        &[]
    }

    /// Whether the forge keeps a commit's statuses separately for each branch and tag. If so, each
    /// report is stored with its `ref_name`.
    fn has_statuses_per_ref(&self) -> bool {
        false
    }

    /// Whether the forge has GitHub's Deployments API.
    fn supports_deployments(&self) -> bool {
        false
    }

    /// Whether Cutover can sign in to the forge as a GitHub App.
    fn supports_github_apps(&self) -> bool {
        false
    }

    /// What a user fills in to add the webhook by hand.
    fn webhook_form(&self) -> WebhookForm;

    /// The pause that the forge asks for between writes.
    fn pace(&self) -> Duration {
        Duration::ZERO
    }

    /// How to let the forge send webhooks to a private address, where a setting can.
    fn private_webhook_advice(&self) -> Option<&'static str> {
        None
    }

    async fn post_status(&self, api: &Api, message: &Message) -> Result<(), Refusal>;

    /// Adds the webhook, or updates the one that has this URL.
    async fn register_webhook(&self, api: &Api, url: &str, secret: &str) -> Result<(), Refusal>;
}

/// The page on which a user adds a webhook, in the forge's own words.
pub struct WebhookForm {
    /// The forge's name and the way to the page.
    pub page: &'static str,
    /// The label of the field for the webhook's URL.
    pub url_label: &'static str,
    /// The label and value of one more field that must be filled in.
    pub other_field: (&'static str, &'static str),
    /// The label of the field for the webhook's secret.
    pub secret_label: &'static str,
    /// The label of the list of events, and the events to select.
    pub events_field: (&'static str, &'static str),
}

pub fn forge(kind: ForgeKind) -> &'static dyn Forge {
    match kind {
        ForgeKind::GitHub => &github::GitHub,
        ForgeKind::GitLab => &gitlab::GitLab,
        ForgeKind::Gitea => &gitea::Gitea,
    }
}

/// The forge whose format `hook` is in. Gitea sends GitHub's headers too, so the app decides.
pub fn sender(app: &App, hook: &Hook) -> &'static dyn Forge {
    let linked = app.forge.as_ref().filter(|_| hook.header(github::NOTIFY_HEADER).is_none());
    forge(linked.map_or(ForgeKind::GitHub, |link| link.kind))
}

/// The forge that a repository's host name suggests.
pub fn guess(host: &str) -> Option<ForgeKind> {
    let is_suggested =
        |kind: &ForgeKind| host.split('.').any(|label| forge(*kind).host_labels().contains(&label));
    ForgeKind::VARIANTS.iter().copied().find(is_suggested)
}

/// A report, with what the forge needs beside it.
pub struct Message {
    pub report: Report,
    pub run_url: String,

    pub app_url: Option<String>,
}

/// An app's access to its forge.
pub struct Account {
    link: ForgeLink,
    login: Login,
    reach: EgressPolicy,
}

impl Account {
    /// `None` if the app has no forge, or nothing to sign in to it with.
    pub fn of(app: &App, credentials: &Variables, reach: EgressPolicy) -> Option<Self> {
        let link = app.forge.clone()?;
        let login = match (link.github_app_id, credentials.get(credential::GITHUB_APP_KEY)) {
            (Some(id), Some(key)) => Login::GitHubApp { id, key: key.clone() },
            _ => Login::Token(credentials.get(credential::FORGE_TOKEN)?.clone()),
        };
        Some(Self { link, login, reach })
    }

    pub fn forge(&self) -> &'static dyn Forge {
        forge(self.link.kind)
    }

    /// A GitHub App's token has only `permission`, and only on the app's repository.
    async fn token(&self, permission: Permission) -> Result<String, Refusal> {
        match &self.login {
            Login::Token(token) => Ok(token.clone()),
            Login::GitHubApp { id, key } => {
                let repo = self.link.repo.as_deref().unwrap_or_default();
                let app = github_app::App { link: &self.link, reach: self.reach, id: *id, key };
                app.token(repo, permission).await
            }
        }
    }

    /// For reading the app's repository.
    pub async fn git_token(&self) -> Result<String, Refusal> {
        self.token(Permission::Contents).await
    }

    /// For reading the repository `slug`, where that takes a token of its own and one is to be had.
    pub async fn submodule_token(&self, slug: &str) -> Result<Option<String>, Refusal> {
        let Login::GitHubApp { id, key } = &self.login else { return Ok(None) };
        let owner = |repo: &str| repo.split('/').next().map(str::to_lowercase);
        if names::forge_repo(slug).is_err()
            || owner(slug) != self.link.repo.as_deref().and_then(owner)
        {
            return Ok(None);
        }
        let app = github_app::App { link: &self.link, reach: self.reach, id: *id, key };
        match app.token(slug, Permission::Contents).await {
            // The App is not installed there. The repository may still be public.
            Err(Refusal::Denied(_)) => Ok(None),
            token => token.map(Some),
        }
    }

    async fn api(&self, permission: Permission) -> Result<Api, Refusal> {
        Api::new(&self.link, self.reach, self.forge().authorization(&self.token(permission).await?))
    }

    pub async fn post_status(&self, message: &Message) -> Result<(), Refusal> {
        self.forge().post_status(&self.api(Permission::Statuses).await?, message).await
    }

    /// Returns GitHub's id for the new deployment.
    pub async fn create_deployment(&self, message: &Message) -> Result<u64, Refusal> {
        github::create_deployment(&self.api(Permission::Deployments).await?, message).await
    }

    pub async fn post_deployment_status(&self, id: u64, message: &Message) -> Result<(), Refusal> {
        github::post_deployment_status(&self.api(Permission::Deployments).await?, id, message).await
    }

    pub async fn register_webhook(&self, url: &str, secret: &str) -> Result<(), Refusal> {
        self.forge().register_webhook(&self.api(Permission::Webhooks).await?, url, secret).await
    }
}

/// Whether `key` is a GitHub App's private key.
pub fn check_app_key(key: &str) -> Result<(), String> {
    github_app::web_token(0, key).map(drop).map_err(|refusal| refusal.to_string())
}
