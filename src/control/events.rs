//! Following events, and the outbound webhooks that are sent them.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;

use super::requests::NewWebhook;
use super::views::SavedWebhook;
use super::{Caller, Control, Problem, Result};
use crate::model::{Entity, Event, Patterns, Webhook, WebhookFormat, names};
use crate::store::{Topic, Vault};

/// How long a stream may be silent, and so how long it can outlive its token.
const HEARTBEAT: Duration = Duration::from_secs(15);

impl Control {
    /// The events after `after`, or from now on, as they come. `None` is a heartbeat, and is sent first.
    pub async fn follow_events(
        self: Arc<Self>,
        caller: Caller,
        after: Option<u64>,
    ) -> Result<mpsc::Receiver<Option<Event>>> {
        let mut hints = self.store.watch(Topic::Events);
        let mut position = match after {
            Some(after) => after,
            None => self.store.read().last_sequence().await?,
        };
        let (events, receiver) = mpsc::channel(16);
        tokio::spawn(async move {
            events.send(None).await?;
            while self.reauthenticate(caller).await.is_ok() {
                let batch = self.store.read().events_after(caller.tenant, position).await?;
                if batch.is_empty()
                    && tokio::time::timeout(HEARTBEAT, hints.changed()).await.is_err()
                {
                    events.send(None).await?;
                }
                for event in batch {
                    position = event.sequence;
                    events.send(Some(event)).await?;
                }
            }
            anyhow::Ok(())
        });
        Ok(receiver)
    }

    /// It gets the events from now on.
    pub async fn add_webhook(&self, caller: Caller, request: NewWebhook) -> Result<SavedWebhook> {
        let NewWebhook { name, url, format, events, secret } = request;
        names::name(&name)?;
        for pattern in &events {
            let (_, glob) = Patterns::compile(pattern)?;
            if !Event::kinds().iter().any(|kind| glob.is_match(kind)) {
                return Err(
                    format!("`{pattern}` matches none of {}", Event::kinds().join(", ")).into()
                );
            }
        }
        let address =
            url::Url::parse(&url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let address = address.ok_or("the URL must start with https:// or http://".to_owned())?;
        caller.reach.check(&address).await.map_err(|error| format!("{error:#}"))?;
        let host = address.host_str().unwrap_or_default().to_owned();
        let is_chat = ["hooks.slack.com", "discord.com", "discordapp.com"].contains(&host.as_str());
        let generated = secret.is_none().then(Vault::random_hex).transpose()?;

        let mut tx = self.store.begin().await?;
        if tx.named_in::<Webhook>(caller.tenant, &name).await?.is_some() {
            return Err(Problem::Conflict(format!("there is already a webhook `{name}`")));
        }
        let mut webhook = Webhook {
            entity: Entity::new(),
            tenant_id: caller.tenant,
            name,
            host,
            format: format.unwrap_or(if is_chat {
                WebhookFormat::Chat
            } else {
                WebhookFormat::Json
            }),
            events: Patterns(events),
            ciphertext: String::new(),
            position: tx.last_sequence().await?,
            attempts: 0,
            retry_at: None,
            last_error: None,
        };
        self.store.encrypt_webhook(
            &mut webhook,
            address.as_str(),
            secret.as_ref().or(generated.as_ref()).map_or("", String::as_str),
        )?;
        tx.insert(&webhook).await?;
        tx.notify(Topic::Webhooks);
        Ok(tx.commit().await.map(|()| SavedWebhook { webhook, secret: generated })?)
    }

    pub async fn remove_webhook(&self, caller: Caller, name: &str) -> Result<Webhook> {
        let mut tx = self.store.begin().await?;
        let webhook = tx.named_in::<Webhook>(caller.tenant, name).await?;
        let webhook =
            webhook.ok_or_else(|| Problem::NotFound(format!("there is no webhook `{name}`")))?;
        tx.delete(webhook.entity.id).await?;
        tx.notify(Topic::Webhooks);
        Ok(tx.commit().await.map(|()| webhook)?)
    }
}
