//! GitLab.

use async_trait::async_trait;
use base64::prelude::*;
use http::Method;
use serde::Deserialize;
use serde_json::json;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::api::{Api, description};
use super::hook::mac;
use super::payload::{self, CommitInfo};
use super::{Forge, Hook, Message, Notice, Refusal, WebhookForm};
use crate::model::{Change, ReportState, Timestamp, Trigger, names};

/// How far a signed request's time may be from ours, in seconds.
const CLOCK_TOLERANCE: u64 = 5 * 60;

pub struct GitLab;

#[async_trait]
impl Forge for GitLab {
    fn is_signed(&self, hook: &Hook, secret: &str) -> bool {
        // Digests have one length, so the comparison does not give away the secret's.
        let is_secret = |token| Sha256::digest(token)[..].ct_eq(&Sha256::digest(secret)[..]).into();
        hook.header("x-gitlab-token").is_some_and(is_secret)
            || has_signature(hook, secret) == Some(true)
    }

    fn heading<'a>(&self, hook: &'a Hook) -> (Option<&'a str>, Option<&'a str>) {
        (
            hook.header("x-gitlab-event"),
            hook.header("webhook-id").or(hook.header("idempotency-key")),
        )
    }

    fn read(&self, event: &str, json: &[u8]) -> Result<Notice, String> {
        match event {
            "Push Hook" | "Tag Push Hook" => payload::push(json),
            "Merge Request Hook" => {
                merge_request(payload::parse::<MergeRequestEvent>(json)?.object_attributes)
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

    async fn post_status(&self, api: &Api, message: &Message) -> Result<(), Refusal> {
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
            "description": description(&report.description, 255),
            "target_url": run_url,
        });
        if (1..=255).contains(&report.ref_name.chars().count()) {
            body["ref"] = report.ref_name.as_str().into();
        }
        match api.post(&format!("{}/statuses/{}", project(api), report.commit_sha), &body).await {
            // The status is already there, or further on.
            Err(Refusal::Final(said)) if said.contains("Cannot transition status") => Ok(()),
            // GitLab gives no reason. Where the token lacks a scope, it says more than this.
            Err(Refusal::Denied(said)) if said.ends_with("403 Forbidden") => {
                Err(Refusal::Denied(format!(
                    "{said}. The token needs the role Developer, and on a protected branch one that may push to it, such as Maintainer"
                )))
            }
            sent => sent.map(drop),
        }
    }

    async fn register_webhook(&self, api: &Api, url: &str, secret: &str) -> Result<(), Refusal> {
        let body = json!({
            "url": url,
            "token": secret,
            "push_events": true,
            "tag_push_events": true,
            "merge_requests_events": true,
        });
        api.upsert_hook(&format!("{}/hooks", project(api)), ("/url", url), Method::PUT, &body).await
    }
}

fn project(api: &Api) -> String {
    format!("/projects/{}", api.repo.replace('/', "%2F"))
}

/// The signing that GitLab has from version 19, where the secret is its `whsec_` signing token.
fn has_signature(hook: &Hook, secret: &str) -> Option<bool> {
    let key = BASE64_STANDARD.decode(secret.strip_prefix("whsec_")?).ok()?;
    let (id, time) = (hook.header("webhook-id")?, hook.header("webhook-timestamp")?);
    let fresh = time.parse::<i64>().ok()?.abs_diff(Timestamp::now().0 / 1000) <= CLOCK_TOLERANCE;
    let expected = mac(&key, &[format!("{id}.{time}.").as_bytes(), &hook.body]);
    let claims = hook.header("webhook-signature")?.split(' ');
    let mut claims =
        claims.filter_map(|claim| BASE64_STANDARD.decode(claim.strip_prefix("v1,")?).ok());
    Some(fresh && claims.any(|claim| claim.ct_eq(&expected).into()))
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

fn merge_request(request: MergeRequest) -> Result<Notice, String> {
    let action = request.action.as_deref().unwrap_or("none");
    let before = payload::optional_sha(request.oldrev.as_deref());
    let git_ref = format!("refs/merge-requests/{}/head", request.iid);
    if matches!(action, "close" | "merge") {
        return Ok(Notice::Closed(git_ref));
    }
    let new_code = matches!(action, "open" | "reopen") || (action == "update" && before.is_some());
    let Some(head) = request.last_commit.filter(|_| new_code) else {
        return Ok(payload::no_new_code(action));
    };
    names::git_ref(&request.target_branch)?;
    Ok(Notice::Change(Change {
        event: Trigger::PullRequest,
        git_ref,
        head_branch: request.source_branch.filter(|name| names::git_ref(name).is_ok()),
        commit: head.commit()?,
        before,
        base_branch: Some(request.target_branch),
        fork: request.source_project_id != Some(request.target_project_id),
    }))
}
