//! Sends events to outbound webhooks: in order, signed, and again until they are taken.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use tokio_util::task::AbortOnDropHandle;

use super::RunsOn;
use super::long_running::LongRunning;
use crate::deploy::Services;
use crate::deploy::{public_url, repos};
use crate::forge::signature;
use crate::model::{Event, Id, Timestamp, Webhook, WebhookFormat, text};
use crate::store::Topic;

const PATIENCE: Duration = Duration::from_secs(15);
const POLL: Duration = Duration::from_secs(30);
const LONGEST_BACKOFF: Duration = Duration::from_secs(600);
/// An event that has not been taken by then is given up, so that later ones get through.
const LIFETIME: Duration = Duration::from_secs(6 * 3600);

pub const WORKER: LongRunning = LongRunning {
    name: "webhooks",
    runs_on: RunsOn::Leader,
    run: |services| Box::pin(run(services)),
};

async fn run(services: Arc<Services>) {
    let mut hints = services.store.watch(Topic::Webhooks);
    let mut tasks = HashMap::<Id<Webhook>, AbortOnDropHandle<()>>::new();
    loop {
        if let Ok(webhooks) = services.store.read().all::<Webhook>().await {
            tasks.retain(|id, _| webhooks.iter().any(|webhook| webhook.entity.id == *id));
            for id in webhooks.iter().map(|webhook| webhook.entity.id) {
                tasks.entry(id).or_insert_with(|| {
                    AbortOnDropHandle::new(tokio::spawn(
                        services.store.while_member(serve(services.clone(), id)),
                    ))
                });
            }
        }
        tokio::time::timeout(POLL, hints.changed()).await.ok();
    }
}

async fn serve(services: Arc<Services>, id: Id<Webhook>) {
    let mut hints = services.store.watch(Topic::Events);
    loop {
        match send_next(&services, id).await {
            Ok(true) => continue,
            Ok(false) => {}
            Err(error) => tracing::warn!(webhook = %id, "{error:#}"),
        }
        tokio::time::timeout(POLL, hints.changed()).await.ok();
    }
}

/// Whether there was anything to do.
async fn send_next(services: &Services, id: Id<Webhook>) -> Result<bool> {
    let webhook = services.store.read().get(id).await?;
    tokio::time::sleep(webhook.retry_at.map_or(Duration::ZERO, |at| at.since(Timestamp::now())))
        .await;
    let events = services.store.read().events_after(webhook.tenant_id, webhook.position).await?;
    let is_wanted = |event: &&Event| {
        webhook.events.0.is_empty() || webhook.events.select_any([event.kind.as_str()])
    };
    let Some(event) = events.iter().find(is_wanted).or(events.last()) else { return Ok(false) };
    let mut asked_wait = Duration::ZERO;
    let sent = if is_wanted(&event) {
        Some(send(services, &webhook, event, &mut asked_wait).await)
    } else {
        None
    };
    let is_young = Timestamp::now().since(event.entity.created_at) < LIFETIME;
    let note = |webhook: &mut Webhook| {
        if let Some(sent) = &sent {
            webhook.last_error = sent.as_ref().err().map(|error| format!("{error:#}"));
        }
        if sent.is_some_and(|sent| sent.is_err()) && is_young {
            let backoff = Duration::from_secs(1 << webhook.attempts.min(16))
                .max(asked_wait)
                .min(LONGEST_BACKOFF);
            (webhook.attempts, webhook.retry_at) =
                (webhook.attempts + 1, Some(Timestamp::now() + backoff));
        } else {
            (webhook.position, webhook.attempts, webhook.retry_at) = (event.sequence, 0, None);
        }
    };
    services.store.update(id, note).await.map(|_| true)
}

async fn send(
    services: &Services,
    webhook: &Webhook,
    event: &Event,
    asked_wait: &mut Duration,
) -> Result<()> {
    let ((url, secret), reach) = (
        services.store.webhook_url_and_secret(webhook)?,
        repos::egress_policy(&services.store, webhook.tenant_id).await?,
    );
    let url = url.parse()?;
    reach.check_literal(&url)?;
    let body = match webhook.format {
        WebhookFormat::Json => serde_json::to_string(event)?,
        WebhookFormat::Chat => {
            let public_url = public_url(services).await?;
            let link =
                event.run_id.map(|run| format!(" {public_url}/runs/{run}")).unwrap_or_default();
            let line = text::shorten(
                &format!("{} {}: {}", event.subject, event.kind, event.message),
                1500,
            ) + &link;
            // Slack reads `text`, and Discord `content`. In neither can a build's output mention anyone.
            let escaped = line.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
            json!({"text": escaped, "content": line, "allowed_mentions": {"parse": []}}).to_string()
        }
    };
    let request =
        reach.client()?.post(url).timeout(PATIENCE).header("content-type", "application/json");
    let request = request
        .header("x-cutover-event", &event.kind)
        .header("x-cutover-delivery", event.entity.id.to_string());
    let request =
        request.header("x-cutover-signature-256", signature(&secret, body.as_bytes())).body(body);
    let answer = request.send().await.map_err(reqwest::Error::without_url)?;
    let seconds =
        answer.headers().get("retry-after").and_then(|seconds| seconds.to_str().ok()?.parse().ok());
    *asked_wait = Duration::from_secs(seconds.unwrap_or(0));
    ensure!(answer.status().is_success(), "{} answered {}", webhook.host, answer.status());
    Ok(())
}
