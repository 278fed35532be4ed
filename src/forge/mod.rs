//! Forges: parsing their webhooks, and reporting the results of runs to them.
//!
//! Everything that differs between forges is behind the [`Forge`] trait.

mod account;
mod api;
mod error;
mod gitea;
mod github;
mod github_app;
mod gitlab;
mod payload;
#[cfg(test)]
mod tests;
mod webhook;

use std::time::Duration;

pub use account::Account;
use api::Api;
use async_trait::async_trait;
pub use error::ForgeError;
pub use github::push_request;
pub use github_app::check_app_key;
pub use webhook::{WebhookEvent, WebhookRequest, signature};

use crate::model::{App, ForgeKind, Report};

/// One kind of git hosting service, such as GitHub: its webhook format and its API.
#[async_trait]
pub trait Forge: Send + Sync {
    /// Whether the request comes from someone who knows `secret`. An implementation must compare
    /// in constant time.
    fn is_signed(&self, request: &WebhookRequest, secret: &str) -> bool;

    /// Reads the event's name and the forge's id for the delivery from the request's headers.
    fn event_and_delivery_id<'a>(
        &self,
        request: &'a WebhookRequest,
    ) -> (Option<&'a str>, Option<&'a str>);

    /// Parses the JSON payload of the event named `event`. The error says what is wrong with it.
    fn parse_event(&self, event: &str, json: &[u8]) -> Result<WebhookEvent, String>;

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

    /// The name and value of the header that carries `token` to the API.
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

    /// The minimum time that the forge requires between two writes to its API.
    fn write_interval(&self) -> Duration {
        Duration::ZERO
    }

    /// How to let the forge send webhooks to a private address, if it has a setting for that.
    fn private_webhook_advice(&self) -> Option<&'static str> {
        None
    }

    /// Sets a commit status. The call may be repeated with the same message.
    async fn post_status(&self, api: &Api, message: &Message) -> Result<(), ForgeError>;

    /// Adds a webhook to the repository, or updates the one that already has `url`.
    async fn register_webhook(&self, api: &Api, url: &str, secret: &str) -> Result<(), ForgeError>;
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

/// The implementation for a kind of forge.
pub fn forge(kind: ForgeKind) -> &'static dyn Forge {
    match kind {
        ForgeKind::GitHub => &github::GitHub,
        ForgeKind::GitLab => &gitlab::GitLab,
        ForgeKind::Gitea => &gitea::Gitea,
    }
}

/// The forge whose format `request` is in. Gitea sends GitHub's headers too, so the app decides.
pub fn sender(app: &App, request: &WebhookRequest) -> &'static dyn Forge {
    let is_from_git_hook = request.header(github::NOTIFY_HEADER).is_some();
    match &app.forge {
        Some(link) if !is_from_git_hook => forge(link.kind),
        _ => forge(ForgeKind::GitHub),
    }
}

/// The forge that a repository's host name suggests.
pub fn guess(host: &str) -> Option<ForgeKind> {
    let is_suggested =
        |kind: &ForgeKind| host.split('.').any(|label| forge(*kind).host_labels().contains(&label));
    ForgeKind::VARIANTS.iter().copied().find(is_suggested)
}

/// A report from the outbox, with the links that the forge shows beside it.
pub struct Message {
    pub report: Report,
    /// The run's page on the dashboard.
    pub run_url: String,
    /// The address at which the app is live, if it is.
    pub app_url: Option<String>,
}
