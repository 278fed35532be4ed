//! An app's alerts, which are stored as rows of `settings`.

use anyhow::Result;

use super::columns::text;
use super::sql::bind_list;
use super::{Reader, Topic, Tx};
use crate::model::{Alert, App, Event, Id};

fn key(app: Id<App>, alert: Alert) -> String {
    format!("{app}/{alert}")
}

impl Reader {
    pub async fn alert(&mut self, app: Id<App>, alert: Alert) -> Result<Option<String>> {
        self.any_alert(app, &[alert]).await
    }

    /// Returns the message of one of these alerts, if the app has any of them.
    pub async fn any_alert(&mut self, app: Id<App>, alerts: &[Alert]) -> Result<Option<String>> {
        let mut arguments = Vec::new();
        let keys = alerts.iter().map(|&alert| text(&key(app, alert))).collect();
        let Some(placeholders) = bind_list(&mut arguments, keys) else { return Ok(None) };
        self.value(
            &format!("SELECT value FROM settings WHERE name IN ({placeholders})"),
            &arguments,
        )
        .await
    }
}

impl Tx {
    /// Stores the alert with its latest message. Only a new alert records an event.
    pub async fn raise_alert(&mut self, app: &App, alert: Alert, message: &str) -> Result<()> {
        if self.alert(app.entity.id, alert).await?.is_none() {
            let kind = alert.to_string();
            self.record_event(Event::new(app.tenant_id, &app.name, &kind, message.into()));
            self.notify(Topic::Apps);
        }
        let sql = "INSERT INTO settings (name, value) VALUES ($1, $2)
                   ON CONFLICT (name) DO UPDATE SET value = excluded.value";
        self.execute(sql, &[text(&key(app.entity.id, alert)), text(message)]).await
    }

    /// Clears the alerts, and returns whether the app had any of them.
    pub async fn clear_alerts(&mut self, app: Id<App>, alerts: &[Alert]) -> Result<bool> {
        if self.any_alert(app, alerts).await?.is_none() {
            return Ok(false);
        }
        for &alert in alerts {
            self.execute("DELETE FROM settings WHERE name = $1", &[text(&key(app, alert))]).await?;
        }
        self.notify(Topic::Apps);
        Ok(true)
    }

    /// Clears the alerts about the app's branch, and records an event if there were any.
    pub async fn clear_branch_alerts(&mut self, app: &App) -> Result<()> {
        if self.clear_alerts(app.entity.id, &Alert::BRANCH_ALERTS).await? {
            let message = format!("the branch {} is there again", app.branch);
            self.record_event(Event::new(app.tenant_id, &app.name, "branch.found", message));
        }
        Ok(())
    }
}
