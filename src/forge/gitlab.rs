//! GitLab, hosted or self-managed.

use async_trait::async_trait;
use base64::prelude::*;
use http::Method;
use serde::Deserialize;
use serde_json::json;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::api::{Api, WebhookUpdate, description};
use super::payload::{self, CommitInfo};
use super::webhook::mac;
use super::{Forge, ForgeError, Message, WebhookEvent, WebhookForm, WebhookRequest};
use crate::model::{RefUpdate, ReportState, Timestamp, Trigger, names};

/// How far a signed request's timestamp may be from this machine's clock.
const MAX_CLOCK_SKEW_SECONDS: u64 = 5 * 60;
/// The limit on a status's description and on its ref.
const MAX_FIELD_CHARS: usize = 255;

pub struct GitLab;

#[async_trait]
impl Forge for GitLab {
    fn is_signed(&self, request: &WebhookRequest, secret: &str) -> bool {
        // All digests have the same length, so comparing them does not reveal the secret's length.
        let is_secret = |token| Sha256::digest(token)[..].ct_eq(&Sha256::digest(secret)[..]).into();
        request.header("x-gitlab-token").is_some_and(is_secret)
            || verify_signature(request, secret) == Some(true)
    }

    fn event_and_delivery_id<'a>(
        &self,
        request: &'a WebhookRequest,
    ) -> (Option<&'a str>, Option<&'a str>) {
        (
            request.header("x-gitlab-event"),
            request.header("webhook-id").or(request.header("idempotency-key")),
        )
    }

    fn parse_event(&self, event: &str, json: &[u8]) -> Result<WebhookEvent, String> {
        match event {
            "Push Hook" | "Tag Push Hook" => payload::push(json),
            "Merge Request Hook" => {
                parse_merge_request(payload::parse::<MergeRequestEvent>(json)?.object_attributes)
            }
            other => Ok(payload::unhandled(other)),
        }
    }

    fn api_url(&self, origin: &str) -> String {
        format!("{origin}/api/v4")
    }

    fn public_origin(&self) -> Option<&'static str> {
        Some("https://gitlab.com")
    }

    fn host_labels(&self) -> &'static [&'static str] {
        &["gitlab"]
    }

    fn git_user(&self) -> &'static str {
        "oauth2"
    }

    fn authorization(&self, token: &str) -> (&'static str, String) {
        ("private-token", token.into())
    }

    fn has_statuses_per_ref(&self) -> bool {
        true
    }

    fn webhook_form(&self) -> WebhookForm {
        WebhookForm {
            page: "GitLab, under Settings > Webhooks > Add new webhook",
            url_label: "URL",
            other_field: ("Name", "Cutover"),
            secret_label: "Secret token",
            events_field: ("Trigger", "Push, Tag push and Merge request events"),
        }
    }

    fn private_webhook_advice(&self) -> Option<&'static str> {
        Some("allow its host in GitLab's Admin area, under Settings > Network > Outbound requests")
    }

    async fn post_status(&self, api: &Api, message: &Message) -> Result<(), ForgeError> {
        let Message { report, run_url, .. } = message;
        let state = match report.state {
            ReportState::Queued => "pending",
            ReportState::Running => "running",
            ReportState::Success => "success",
            ReportState::Failure | ReportState::Error => "failed",
            ReportState::Cancelled => "canceled",
        };
        let mut body = json!({
            "state": state,
            "name": report.context,
            "description": description(&report.description, MAX_FIELD_CHARS),
            "target_url": run_url,
        });
        if (1..=MAX_FIELD_CHARS).contains(&report.ref_name.chars().count()) {
            body["ref"] = report.ref_name.as_str().into();
        }
        match api.post(&format!("{}/statuses/{}", project(api), report.commit_sha), &body).await {
            // The status is already in this state, or in a later one.
            Err(ForgeError::Permanent(reason)) if reason.contains("Cannot transition status") => {
                Ok(())
            }
            // A bare 403 means that the role is too low. GitLab explains a missing scope itself.
            Err(ForgeError::Denied(reason)) if reason.ends_with("403 Forbidden") => {
                Err(ForgeError::Denied(format!(
                    "{reason}. The token needs the role Developer, and on a protected branch one \
                     that may push to it, such as Maintainer"
                )))
            }
            Err(error) => Err(error),
            Ok(_) => Ok(()),
        }
    }

    async fn register_webhook(&self, api: &Api, url: &str, secret: &str) -> Result<(), ForgeError> {
        let body = json!({
            "url": url,
            "token": secret,
            "push_events": true,
            "tag_push_events": true,
            "merge_requests_events": true,
        });
        let path = format!("{}/hooks", project(api));
        api.upsert_webhook(&path, "/url", url, WebhookUpdate::Edit(Method::PUT), &body).await
    }
}

/// The API path of the app's project.
fn project(api: &Api) -> String {
    format!("/projects/{}", api.repo.replace('/', "%2F"))
}

/// Verifies the signature that GitLab sends from version 19 on, where `secret` is a `whsec_`
/// signing token. Returns `None` if the secret is not one, or the request has no such signature.
fn verify_signature(request: &WebhookRequest, secret: &str) -> Option<bool> {
    let key = BASE64_STANDARD.decode(secret.strip_prefix("whsec_")?).ok()?;
    let id = request.header("webhook-id")?;
    let time = request.header("webhook-timestamp")?;
    let skew = time.parse::<i64>().ok()?.abs_diff(Timestamp::now().0 / 1000);
    let expected = mac(&key, &[format!("{id}.{time}.").as_bytes(), &request.body]);
    let mut claims = request
        .header("webhook-signature")?
        .split(' ')
        .filter_map(|claim| BASE64_STANDARD.decode(claim.strip_prefix("v1,")?).ok());
    Some(skew <= MAX_CLOCK_SKEW_SECONDS && claims.any(|claim| claim.ct_eq(&expected).into()))
}

#[derive(Deserialize)]
struct MergeRequestEvent {
    object_attributes: MergeRequest,
}

#[derive(Deserialize)]
struct MergeRequest {
    iid: u64,
    action: Option<String>,
    oldrev: Option<String>,
    source_project_id: Option<u64>,
    target_project_id: u64,
    source_branch: Option<String>,
    target_branch: String,
    last_commit: Option<CommitInfo>,
}

fn parse_merge_request(request: MergeRequest) -> Result<WebhookEvent, String> {
    let action = request.action.as_deref().unwrap_or("none");
    let before = payload::optional_sha(request.oldrev.as_deref());
    let git_ref = format!("refs/merge-requests/{}/head", request.iid);
    if matches!(action, "close" | "merge") {
        return Ok(WebhookEvent::Closed(git_ref));
    }
    let has_new_code =
        matches!(action, "open" | "reopen") || (action == "update" && before.is_some());
    let head = match request.last_commit {
        Some(head) if has_new_code => head,
        _ => return Ok(payload::no_new_code(action)),
    };
    names::git_ref(&request.target_branch)?;
    Ok(WebhookEvent::Change(RefUpdate {
        event: Trigger::PullRequest,
        git_ref,
        head_branch: request.source_branch.filter(|name| names::git_ref(name).is_ok()),
        commit: head.commit()?,
        before,
        base_branch: Some(request.target_branch),
        fork: request.source_project_id != Some(request.target_project_id),
    }))
}
