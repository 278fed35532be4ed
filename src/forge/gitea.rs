//! Gitea and Forgejo, which follow GitHub in all but details.

use async_trait::async_trait;
use serde_json::json;

use super::api::{Api, WebhookUpdate};
use super::github::{self, GitHub};
use super::webhook::is_hex_mac;
use super::{Forge, ForgeError, Message, WebhookEvent, WebhookForm, WebhookRequest};

pub struct Gitea;

/// Reads a header by its Forgejo name, or else by its Gitea name.
fn header<'a>(request: &'a WebhookRequest, name: &str) -> Option<&'a str> {
    request
        .header(&format!("x-forgejo-{name}"))
        .or_else(|| request.header(&format!("x-gitea-{name}")))
}

#[async_trait]
impl Forge for Gitea {
    fn is_signed(&self, request: &WebhookRequest, secret: &str) -> bool {
        // Unlike GitHub, Gitea signs the JSON inside a form, and not the whole form.
        is_hex_mac(header(request, "signature"), secret, &request.json())
    }

    fn event_and_delivery_id<'a>(
        &self,
        request: &'a WebhookRequest,
    ) -> (Option<&'a str>, Option<&'a str>) {
        (header(request, "event"), header(request, "delivery"))
    }

    fn parse_event(&self, event: &str, json: &[u8]) -> Result<WebhookEvent, String> {
        GitHub.parse_event(event, json)
    }

    fn api_url(&self, origin: &str) -> String {
        format!("{origin}/api/v1")
    }

    fn host_labels(&self) -> &'static [&'static str] {
        &["gitea", "forgejo", "codeberg"]
    }

    fn git_user(&self) -> &'static str {
        "oauth2"
    }

    fn authorization(&self, token: &str) -> (&'static str, String) {
        ("authorization", format!("token {token}"))
    }

    fn webhook_form(&self) -> WebhookForm {
        WebhookForm {
            page: "Gitea or Forgejo, under Settings > Webhooks > Add Webhook",
            url_label: "Target URL",
            other_field: ("Content type", "application/json"),
            secret_label: "Secret",
            events_field: ("Trigger on", "Push, Pull Request and Pull Request Synchronized"),
        }
    }

    fn private_webhook_advice(&self) -> Option<&'static str> {
        Some("add its host to ALLOWED_HOST_LIST, under [webhook] in Gitea's or Forgejo's app.ini")
    }

    async fn post_status(&self, api: &Api, message: &Message) -> Result<(), ForgeError> {
        GitHub.post_status(api, message).await
    }

    async fn register_webhook(&self, api: &Api, url: &str, secret: &str) -> Result<(), ForgeError> {
        let body =
            json!({"type": "gitea", "events": ["push", "pull_request", "pull_request_sync"]});
        // Editing a webhook would keep its old secret.
        github::register(api, url, secret, WebhookUpdate::Replace, body).await
    }
}
