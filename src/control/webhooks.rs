//! Adds and removes outbound webhooks, to which the `webhooks` worker sends a tenant's events.

use url::Url;

use super::requests::NewWebhook;
use super::views::SavedWebhook;
use super::{Caller, Control, Problem, Result};
use crate::model::{Entity, Event, Patterns, Webhook, WebhookFormat, names};
use crate::store::{Topic, Vault};

/// The hosts whose webhooks get the chat format by default.
const CHAT_HOSTS: [&str; 3] = ["hooks.slack.com", "discord.com", "discordapp.com"];

impl Control {
    /// Adds a webhook, which receives the events from now on.
    pub async fn add_webhook(&self, caller: Caller, request: NewWebhook) -> Result<SavedWebhook> {
        let NewWebhook { name, url, format, events, secret } = request;
        names::name(&name)?;
        validate_event_patterns(&events)?;
        let url = Url::parse(&url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or("the URL must start with https:// or http://".to_owned())?;
        caller.egress.check(&url).await.map_err(|error| format!("{error:#}"))?;
        let host = url.host_str().unwrap_or_default();
        let is_generated = secret.is_none();
        let secret = match secret {
            Some(secret) => secret,
            None => Vault::random_hex()?,
        };

        let mut tx = self.store.begin().await?;
        if tx.named_in::<Webhook>(caller.tenant, &name).await?.is_some() {
            return Err(Problem::Conflict(format!("there is already a webhook `{name}`")));
        }
        let mut webhook = Webhook {
            entity: Entity::new(),
            tenant_id: caller.tenant,
            name,
            host: host.into(),
            format: format.unwrap_or(default_format(host)),
            events: Patterns(events),
            ciphertext: String::new(),
            position: tx.last_sequence().await?,
            attempts: 0,
            retry_at: None,
            last_error: None,
        };
        self.store.encrypt_webhook(&mut webhook, url.as_str(), &secret)?;
        tx.insert(&webhook).await?;
        tx.notify(Topic::Webhooks);
        tx.commit().await?;
        Ok(SavedWebhook { webhook, secret: is_generated.then_some(secret) })
    }

    pub async fn remove_webhook(&self, caller: Caller, name: &str) -> Result<Webhook> {
        let mut tx = self.store.begin().await?;
        let webhook = tx.named_in::<Webhook>(caller.tenant, name).await?;
        let webhook =
            webhook.ok_or_else(|| Problem::NotFound(format!("there is no webhook `{name}`")))?;
        tx.delete(webhook.entity.id).await?;
        tx.notify(Topic::Webhooks);
        tx.commit().await?;
        Ok(webhook)
    }
}

/// Fails unless each pattern matches at least one kind of event.
fn validate_event_patterns(patterns: &[String]) -> Result<(), String> {
    for pattern in patterns {
        let (_, glob) = Patterns::compile(pattern)?;
        if !Event::kinds().iter().any(|kind| glob.is_match(kind)) {
            return Err(format!("`{pattern}` matches none of {}", Event::kinds().join(", ")));
        }
    }
    Ok(())
}

fn default_format(host: &str) -> WebhookFormat {
    if CHAT_HOSTS.contains(&host) { WebhookFormat::Chat } else { WebhookFormat::Json }
}
