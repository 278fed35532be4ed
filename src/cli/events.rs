//! `cutover events`, `webhook` and `audit`: events, the webhooks that send them, and the audit log.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, Subcommand};
use http::Method;

use super::client::{ApiError, Client};
use super::input;
use super::output::{print, print_json, table};
use super::paging::PageOptions;
use crate::control::requests::NewWebhook;
use crate::control::views::SavedWebhook;
use crate::model::{AuditEntry, Event, Page, Webhook, WebhookFormat, text};

const RECONNECT_INTERVAL: Duration = Duration::from_secs(1);
/// How many earlier events `events --follow` prints before the new ones.
const EARLIER_EVENTS: u32 = 10;

#[derive(Args)]
pub struct EventOptions {
    /// Print the last 10 events and then each new one, reconnecting if Cutover restarts
    #[arg(short, long)]
    follow: bool,
    #[command(flatten)]
    page: PageOptions,
}

#[derive(Subcommand)]
pub enum WebhookCommand {
    /// Add a webhook that sends new events to a URL
    Add {
        /// A name for the webhook
        name: String,
        /// The URL to send events to
        #[arg(value_name = "URL")]
        address: String,
        /// The payload format: json, or chat for Slack and Discord [default: detected from the URL]
        #[arg(long)]
        format: Option<WebhookFormat>,
        /// The kinds of event to send, such as 'deploy.*'; repeat for several. A leading '!'
        /// excludes kinds [default: all]
        #[arg(long = "event", value_name = "PATTERN")]
        events: Vec<String>,
        /// A file with the secret that signs each request
        /// [default: a generated secret, printed once]
        #[arg(long, value_name = "FILE")]
        secret_file: Option<PathBuf>,
    },
    /// List the outbound webhooks
    #[command(visible_alias = "ls")]
    List(PageOptions),
    /// Remove a webhook, so that no more events are sent to it
    #[command(visible_alias = "rm")]
    Remove {
        /// The webhook's name
        name: String,
    },
}

pub async fn events(client: &Client, options: EventOptions) -> Result<()> {
    if options.follow {
        follow_events(client).await
    } else {
        options.page.show(client.get(&["events"]), "events", event_table).await
    }
}

fn event_table(events: &[Event]) -> String {
    let row = |event: &Event| {
        [
            event.entity.created_at.ago(),
            event.subject.clone(),
            event.kind.clone(),
            event.message.clone(),
        ]
    };
    table(["WHEN", "SUBJECT", "EVENT", "ABOUT"], events.iter().map(row))
}

/// Prints events as they arrive, and reconnects until the API returns an error response.
async fn follow_events(client: &Client) -> Result<()> {
    let earlier: Page<Event> =
        client.get(&["events"]).query(&[("limit", EARLIER_EVENTS)]).read().await?;
    let mut after = earlier.items.last().map_or(0, |oldest| oldest.sequence - 1);
    loop {
        let call = client.get(&["events", "stream"]).query(&[("after", after)]);
        let on_line = |line: &str| {
            let Some(data) = line.strip_prefix("data: ") else { return Ok(()) };
            let event: Event = serde_json::from_str(data)?;
            if client.json {
                print_json(data);
            } else {
                print(&event_line(&event));
            }
            after = event.sequence;
            Ok(())
        };
        match call.lines(on_line).await {
            Err(error) if error.is::<ApiError>() => return Err(error),
            _ => tokio::time::sleep(RECONNECT_INTERVAL).await,
        }
    }
}

fn event_line(Event { entity, kind, subject, message, .. }: &Event) -> String {
    let time = String::from(entity.created_at);
    format!("{time}  {subject}  {kind}  {}", text::first_line(message))
}

pub async fn webhook(client: &Client, command: WebhookCommand) -> Result<()> {
    match command {
        WebhookCommand::Add { name, address, format, events, secret_file } => {
            let secret = input::read_credential(secret_file.as_deref())?;
            let request = NewWebhook { name, url: address, format, events, secret };
            client.post(&["webhooks"], &request).show(added_message).await?;
        }
        WebhookCommand::List(page) => {
            page.show(client.get(&["webhooks"]), "webhooks", webhook_table).await?;
        }
        WebhookCommand::Remove { name } => {
            let call = client.call(Method::DELETE, &["webhooks", &name]);
            call.show(|_: &Webhook| format!("Removed {name}.")).await?;
        }
    }
    Ok(())
}

fn added_message(SavedWebhook { webhook, secret }: &SavedWebhook) -> String {
    let mut message = format!("Added {}.", webhook.name);
    if let Some(secret) = secret {
        message += &format!(" Its signing secret, shown only now: {secret}");
    }
    message
}

fn webhook_table(webhooks: &[Webhook]) -> String {
    let row = |webhook: &Webhook| {
        [
            webhook.name.clone(),
            webhook.host.clone(),
            webhook.format.to_string(),
            webhook.events.0.join(" "),
            webhook.last_error.clone().unwrap_or_default(),
        ]
    };
    table(["WEBHOOK", "HOST", "FORMAT", "EVENTS", "LAST ERROR"], webhooks.iter().map(row))
}

pub async fn audit(client: &Client, page: PageOptions) -> Result<()> {
    page.show(client.get(&["audit"]), "changes", audit_table).await
}

fn audit_table(entries: &[AuditEntry]) -> String {
    let row = |entry: &AuditEntry| {
        [
            entry.entity.created_at.ago(),
            entry.actor.clone(),
            entry.action.clone(),
            entry.fields.join(" "),
        ]
    };
    table(["WHEN", "TOKEN", "DID", "WITH"], entries.iter().map(row))
}
