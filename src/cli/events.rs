//! `cutover events`, `webhook` and `audit`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{Args, Subcommand};
use http::Method;

use super::client::{Client, Refusal};
use super::input;
use super::lists::PageOptions;
use super::output::{print, print_json, table};
use crate::control::requests::NewWebhook;
use crate::control::views::SavedWebhook;
use crate::model::{AuditEntry, Event, Page, Webhook, WebhookFormat, text};

const RECONNECT: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct EventOptions {
    /// Print the last few, and then each as it comes, across restarts of Cutover too
    #[arg(short, long)]
    follow: bool,
    #[command(flatten)]
    page: PageOptions,
}

#[derive(Subcommand)]
pub enum WebhookCommand {
    /// Send events to a URL from now on
    Add {
        name: String,
        #[arg(value_name = "URL")]
        address: String,
        /// json, or chat for Slack and Discord [default: by the URL]
        #[arg(long)]
        format: Option<WebhookFormat>,
        /// The kinds to send, such as 'deploy.*'; repeat for several [default: all]
        #[arg(long = "event", value_name = "PATTERN")]
        events: Vec<String>,
        /// The secret to sign with [default: a new one, printed once]
        #[arg(long, value_name = "FILE")]
        secret_file: Option<PathBuf>,
    },
    /// List the outbound webhooks
    #[command(visible_alias = "ls")]
    List(PageOptions),
    /// Stop sending events to a webhook
    #[command(visible_alias = "rm")]
    Remove { name: String },
}

pub async fn events(client: &Client, options: EventOptions) -> Result<()> {
    let row = |event: &Event| {
        [
            event.entity.created_at.ago(),
            event.subject.clone(),
            event.kind.clone(),
            event.message.clone(),
        ]
    };
    if !options.follow {
        return options
            .page
            .show(client, &["events"], |all| {
                table(["WHEN", "SUBJECT", "EVENT", "ABOUT"], all.iter().map(row))
            })
            .await;
    }
    let latest: Page<Event> = client.get(&["events"]).query(&[("limit", 10)]).read().await?;
    let mut after = latest.items.last().map_or(0, |oldest| oldest.sequence - 1);
    loop {
        let call = client.get(&["events", "stream"]).query(&[("after", after)]);
        let show = |line: &str| {
            if let Some(data) = line.strip_prefix("data: ") {
                let Event { entity, sequence, kind, subject, message, .. } =
                    serde_json::from_str(data)?;
                let plain = format!(
                    "{}  {subject}  {kind}  {}",
                    String::from(entity.created_at),
                    text::first_line(&message)
                );
                if client.json {
                    print_json(data)
                } else {
                    print(&plain)
                }
                after = sequence;
            }
            Ok(())
        };
        match call.lines(show).await {
            Err(error) if error.is::<Refusal>() => return Err(error),
            _ => tokio::time::sleep(RECONNECT).await,
        }
    }
}

pub async fn webhook(client: &Client, command: WebhookCommand) -> Result<()> {
    match command {
        WebhookCommand::Add { name, address, format, events, secret_file } => {
            let request = NewWebhook {
                name,
                url: address,
                format,
                events,
                secret: input::credential(secret_file.as_deref())?,
            };
            let added = |SavedWebhook { webhook, secret }: &SavedWebhook| {
                let secret = secret
                    .as_ref()
                    .map(|secret| format!(" Its signing secret, shown only now: {secret}"));
                format!("Added {}.{}", webhook.name, secret.unwrap_or_default())
            };
            client.post(&["webhooks"], &request).show(added).await.map(drop)
        }
        WebhookCommand::List(page) => {
            let row = |hook: &Webhook| {
                [
                    hook.name.clone(),
                    hook.host.clone(),
                    hook.format.to_string(),
                    hook.events.0.join(" "),
                    hook.last_error.clone().unwrap_or_default(),
                ]
            };
            page.show(client, &["webhooks"], |all| {
                table(["WEBHOOK", "HOST", "FORMAT", "EVENTS", "LAST ERROR"], all.iter().map(row))
            })
            .await
        }
        WebhookCommand::Remove { name } => client
            .call(Method::DELETE, &["webhooks", &name])
            .show(|_: &Webhook| format!("Removed {name}."))
            .await
            .map(drop),
    }
}

pub async fn audit(client: &Client, page: PageOptions) -> Result<()> {
    let row = |entry: &AuditEntry| {
        [
            entry.entity.created_at.ago(),
            entry.actor.clone(),
            entry.action.clone(),
            entry.fields.join(" "),
        ]
    };
    page.show_call(client.get(&["audit"]), "changes", |all| {
        table(["WHEN", "TOKEN", "DID", "WITH"], all.iter().map(row))
    })
    .await
}
