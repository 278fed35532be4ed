//! GitHub and GitHub Enterprise Server.

use std::time::Duration;

use async_trait::async_trait;
use http::Method;
use serde_json::{Value, json};

use super::api::{Api, WebhookUpdate, description};
use super::webhook::{is_hex_mac, signature};
use super::{Forge, ForgeError, Message, WebhookEvent, WebhookForm, WebhookRequest, payload};
use crate::model::{Commit, ReportState};

/// Marks a push from `cutover notify`, which is in GitHub's format whatever the app's forge.
pub const NOTIFY_HEADER: &str = "x-cutover-notify";

const MAX_DESCRIPTION_CHARS: usize = 140;

pub struct GitHub;

#[async_trait]
impl Forge for GitHub {
    fn is_signed(&self, request: &WebhookRequest, secret: &str) -> bool {
        let claimed =
            request.header("x-hub-signature-256").and_then(|value| value.strip_prefix("sha256="));
        is_hex_mac(claimed, secret, &request.body)
    }

    fn event_and_delivery_id<'a>(
        &self,
        request: &'a WebhookRequest,
    ) -> (Option<&'a str>, Option<&'a str>) {
        (request.header("x-github-event"), request.header("x-github-delivery"))
    }

    fn parse_event(&self, event: &str, json: &[u8]) -> Result<WebhookEvent, String> {
        match event {
            "ping" => Ok(WebhookEvent::Ignored("ping: the webhook works".into())),
            "push" => payload::push(json),
            "pull_request" => payload::pull_request(json),
            other => Ok(payload::unhandled(other)),
        }
    }

    fn api_url(&self, origin: &str) -> String {
        match origin.strip_prefix("https://") {
            Some(host) if host == "github.com" || host.ends_with(".ghe.com") => {
                format!("https://api.{host}")
            }
            _ => format!("{origin}/api/v3"),
        }
    }

    fn public_origin(&self) -> Option<&'static str> {
        Some("https://github.com")
    }

    fn host_labels(&self) -> &'static [&'static str] {
        &["github"]
    }

    fn git_user(&self) -> &'static str {
        "x-access-token"
    }

    fn authorization(&self, token: &str) -> (&'static str, String) {
        ("authorization", format!("Bearer {token}"))
    }

    fn api_headers(&self) -> &'static [(&'static str, &'static str)] {
        &[("accept", "application/vnd.github+json"), ("x-github-api-version", "2022-11-28")]
    }

    fn supports_deployments(&self) -> bool {
        true
    }

    fn supports_github_apps(&self) -> bool {
        true
    }

    fn webhook_form(&self) -> WebhookForm {
        WebhookForm {
            page: "GitHub, under Settings > Webhooks > Add webhook",
            url_label: "Payload URL",
            other_field: ("Content type", "application/json"),
            secret_label: "Secret",
            events_field: ("Events", "Pushes, and Pull requests for checks"),
        }
    }

    fn write_interval(&self) -> Duration {
        Duration::from_secs(1)
    }

    async fn post_status(&self, api: &Api, message: &Message) -> Result<(), ForgeError> {
        let Message { report, run_url, .. } = message;
        let body = json!({
            "state": state(report.state, "pending"),
            "context": report.context,
            "description": description(&report.description, MAX_DESCRIPTION_CHARS),
            "target_url": run_url,
        });
        api.post(&format!("/repos/{}/statuses/{}", api.repo, report.commit_sha), &body).await?;
        Ok(())
    }

    async fn register_webhook(&self, api: &Api, url: &str, secret: &str) -> Result<(), ForgeError> {
        let body = json!({"events": ["push", "pull_request"]});
        register(api, url, secret, WebhookUpdate::Edit(Method::PATCH), body).await
    }
}

/// Registers a webhook with an API like GitHub's. `body` holds the forge-specific fields.
pub(super) async fn register(
    api: &Api,
    url: &str,
    secret: &str,
    update: WebhookUpdate,
    mut body: Value,
) -> Result<(), ForgeError> {
    body["active"] = true.into();
    body["config"] = json!({"url": url, "content_type": "json", "secret": secret});
    api.upsert_webhook(&format!("/repos/{}/hooks", api.repo), "/config/url", url, update, &body)
        .await
}

/// GitHub's name for `state`. Statuses and deployments differ only in the name for `unfinished`.
fn state(state: ReportState, unfinished: &'static str) -> &'static str {
    match state {
        ReportState::Queued | ReportState::Running => unfinished,
        ReportState::Success => "success",
        ReportState::Failure => "failure",
        ReportState::Error | ReportState::Cancelled => "error",
    }
}

pub(super) async fn create_deployment(api: &Api, message: &Message) -> Result<u64, ForgeError> {
    // By default GitHub would merge the default branch in, and wait for Cutover's pending status.
    let body = json!({
        "ref": message.report.commit_sha,
        "environment": message.report.context,
        "auto_merge": false,
        "required_contexts": [],
        "payload": {"run": message.report.run_id},
    });
    let created = api.post(&format!("/repos/{}/deployments", api.repo), &body).await?;
    created["id"]
        .as_u64()
        .ok_or_else(|| ForgeError::Permanent("GitHub gave the deployment no id".into()))
}

pub(super) async fn post_deployment_status(
    api: &Api,
    id: u64,
    message: &Message,
) -> Result<(), ForgeError> {
    let body = json!({
        "state": state(message.report.state, "in_progress"),
        "description": description(&message.report.description, MAX_DESCRIPTION_CHARS),
        "log_url": message.run_url,
        "environment_url": message.app_url.as_deref().unwrap_or_default(),
    });
    api.post(&format!("/repos/{}/deployments/{id}/statuses", api.repo), &body).await?;
    Ok(())
}

/// Builds the headers and body of the signed webhook that GitHub would send for a push. `head` is
/// `None` if the push deleted the ref.
pub fn push_request(
    [before, after, git_ref]: [&str; 3],
    head: Option<&Commit>,
    secret: &str,
) -> (Vec<(&'static str, String)>, String) {
    let head = head.map(
        |head| json!({"id": head.sha, "message": head.message, "author": {"name": head.author}}),
    );
    let body =
        json!({"ref": git_ref, "before": before, "after": after, "head_commit": head}).to_string();

    let headers = vec![
        ("content-type", "application/json".into()),
        ("x-github-event", "push".into()),
        ("x-github-delivery", uuid::Uuid::now_v7().to_string()),
        ("x-hub-signature-256", signature(secret, body.as_bytes())),
        (NOTIFY_HEADER, "1".into()),
    ];
    (headers, body)
}
