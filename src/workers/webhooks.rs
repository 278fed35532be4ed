//! The `webhooks` worker. It sends events to outbound webhooks in order, signed and with retries.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::RunsOn;
use super::long_running::LongRunning;
use crate::deploy::{Services, public_url, repos};
use crate::forge::signature;
use crate::model::{Event, Id, Timestamp, Webhook, WebhookFormat, text};
use crate::store::Topic;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
/// How often to look for work when no notification comes.
const POLL_INTERVAL: Duration = Duration::from_secs(30);
const MAX_BACKOFF: Duration = Duration::from_secs(600);
/// An event of this age is not retried any more, so that later events get through.
const MAX_EVENT_AGE: Duration = Duration::from_secs(6 * 3600);
const MAX_CHAT_LENGTH: usize = 1500;

pub const WORKER: LongRunning = LongRunning {
    name: "webhooks",
    runs_on: RunsOn::Leader,
    run: |services| Box::pin(run(services)),
};

/// Keeps one task running for each webhook.
async fn run(services: Arc<Services>) {
    let mut notifications = services.store.watch(Topic::Webhooks);
    let mut tasks = HashMap::<Id<Webhook>, AbortOnDropHandle<()>>::new();
    loop {
        if let Ok(webhooks) = services.store.read().all::<Webhook>().await {
            tasks.retain(|id, _| webhooks.iter().any(|webhook| webhook.entity.id == *id));
            for id in webhooks.iter().map(|webhook| webhook.entity.id) {
                tasks.entry(id).or_insert_with(|| {
                    let task = services.store.while_member(send_forever(services.clone(), id));
                    AbortOnDropHandle::new(tokio::spawn(task.in_current_span()))
                });
            }
        }
        tokio::time::timeout(POLL_INTERVAL, notifications.changed()).await.ok();
    }
}

async fn send_forever(services: Arc<Services>, id: Id<Webhook>) {
    let mut notifications = services.store.watch(Topic::Events);
    loop {
        match send_next(&services, id).await {
            Ok(true) => continue,
            Ok(false) => {}
            Err(error) => tracing::warn!(webhook = %id, "{error:#}"),
        }
        tokio::time::timeout(POLL_INTERVAL, notifications.changed()).await.ok();
    }
}

/// Sends the next event that the webhook subscribes to, or skips the events that it does not.
/// Returns whether there were any events.
async fn send_next(services: &Services, id: Id<Webhook>) -> Result<bool> {
    let webhook = services.store.read().get(id).await?;
    let delay = webhook.retry_at.map_or(Duration::ZERO, |at| at.since(Timestamp::now()));
    tokio::time::sleep(delay).await;

    let events = services.store.read().events_after(webhook.tenant_id, webhook.position).await?;
    let Some(last) = events.last() else { return Ok(false) };
    let Some(event) = events.iter().find(|event| is_subscribed(&webhook, event)) else {
        services.store.update(id, |webhook| advance_past(webhook, last)).await?;
        return Ok(true);
    };

    let mut retry_after = Duration::ZERO;
    let error = send(services, &webhook, event, &mut retry_after).await.err();
    let can_retry = Timestamp::now().since(event.entity.created_at) < MAX_EVENT_AGE;
    let record = |webhook: &mut Webhook| {
        webhook.last_error = error.as_ref().map(|error| format!("{error:#}"));
        if error.is_some() && can_retry {
            schedule_retry(webhook, retry_after);
        } else {
            advance_past(webhook, event);
        }
    };
    services.store.update(id, record).await?;
    Ok(true)
}

fn is_subscribed(webhook: &Webhook, event: &Event) -> bool {
    webhook.events.0.is_empty() || webhook.events.select_any([event.kind.as_str()])
}

fn advance_past(webhook: &mut Webhook, event: &Event) {
    webhook.position = event.sequence;
    webhook.attempts = 0;
    webhook.retry_at = None;
}

fn schedule_retry(webhook: &mut Webhook, retry_after: Duration) {
    let exponential = Duration::from_secs(1 << webhook.attempts.min(16));
    webhook.attempts += 1;
    webhook.retry_at = Some(Timestamp::now() + exponential.max(retry_after).min(MAX_BACKOFF));
}

/// Posts one event. If there is a response, `retry_after` is set from its `Retry-After` header.
async fn send(
    services: &Services,
    webhook: &Webhook,
    event: &Event,
    retry_after: &mut Duration,
) -> Result<()> {
    let (url, secret) = services.store.webhook_url_and_secret(webhook)?;
    let egress = repos::egress_policy(&services.store, webhook.tenant_id).await?;
    let url = url.parse()?;
    egress.check_literal(&url)?;
    let body = match webhook.format {
        WebhookFormat::Json => serde_json::to_string(event)?,
        WebhookFormat::Chat => chat_body(event, &public_url(services).await?),
    };
    let request = egress
        .client()?
        .post(url)
        .timeout(REQUEST_TIMEOUT)
        .header("content-type", "application/json")
        .header("x-cutover-event", &event.kind)
        .header("x-cutover-delivery", event.entity.id.to_string())
        .header("x-cutover-signature-256", signature(&secret, body.as_bytes()))
        .body(body);
    let response = request.send().await.map_err(reqwest::Error::without_url)?;
    let header = response.headers().get("retry-after");
    let seconds = header.and_then(|seconds| seconds.to_str().ok()?.parse().ok());
    *retry_after = Duration::from_secs(seconds.unwrap_or(0));
    ensure!(response.status().is_success(), "{} answered {}", webhook.host, response.status());
    Ok(())
}

/// Formats an event for both Slack, which reads `text`, and Discord, which reads `content`. In
/// neither can a build's output mention anyone.
fn chat_body(event: &Event, public_url: &str) -> String {
    let summary = format!("{} {}: {}", event.subject, event.kind, event.message);
    let link = event.run_id.map(|run| format!(" {public_url}/runs/{run}")).unwrap_or_default();
    let line = text::shorten(&summary, MAX_CHAT_LENGTH) + &link;
    let escaped = line.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    json!({"text": escaped, "content": line, "allowed_mentions": {"parse": []}}).to_string()
}
