//! The `statuses` worker. It sends the outbox of commit statuses and deployments to the forges.
//!
//! Reports that share a forge's rate limit have the same key. Each key has its own task, so one
//! forge never delays another.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::RunsOn;
use super::long_running::LongRunning;
use crate::deploy::{Services, public_url, repos};
use crate::forge::{Account, ForgeError, Message};
use crate::model::{Alert, Report, ReportTarget, Run, Timestamp};
use crate::store::{JournalEntry, Topic, Tx};

/// How often to look for work when no notification comes.
const POLL_INTERVAL: Duration = Duration::from_secs(30);
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const MAX_BACKOFF: Duration = Duration::from_secs(120);
/// A report of this age is of no more use, and is not retried.
const MAX_REPORT_AGE: Duration = Duration::from_secs(7 * 24 * 3600);

/// GitHub's id for a run's deployment.
#[derive(Serialize, Deserialize)]
struct DeploymentId(u64);

impl JournalEntry for DeploymentId {
    const NAME: &'static str = "deployment_id";
}

pub const WORKER: LongRunning = LongRunning {
    name: "statuses",
    runs_on: RunsOn::Leader,
    run: |services| Box::pin(run(services)),
};

/// Keeps one task running for each rate limit key.
async fn run(services: Arc<Services>) {
    let mut notifications = services.store.watch(Topic::Outbox);
    let mut tasks = HashMap::<String, AbortOnDropHandle<()>>::new();
    loop {
        tasks.retain(|_, task| !task.is_finished());
        match services.store.read().rate_limit_keys().await {
            Ok(keys) => {
                for key in keys {
                    let sender = Sender { services: services.clone(), key: key.clone() };
                    tasks.entry(key).or_insert_with(|| {
                        let task = services.store.while_member(sender.send_forever());
                        AbortOnDropHandle::new(tokio::spawn(task.in_current_span()))
                    });
                }
            }
            Err(error) => tracing::error!("cannot read the outbox: {error:#}"),
        }
        tokio::time::timeout(POLL_INTERVAL, notifications.changed()).await.ok();
    }
}

/// Sends the reports of one rate limit key, one at a time.
struct Sender {
    services: Arc<Services>,
    key: String,
}

impl Sender {
    async fn send_forever(self) {
        let mut notifications = self.services.store.watch(Topic::Outbox);
        loop {
            let idle = self.send_due().await.unwrap_or_else(|error| {
                tracing::error!("cannot send the outbox: {error:#}");
                POLL_INTERVAL
            });
            tokio::time::timeout(idle, notifications.changed()).await.ok();
        }
    }

    /// Sends every report that is due, and returns the time until the next one is.
    async fn send_due(&self) -> Result<Duration> {
        let store = &self.services.store;
        while let Some(report) = store.read().due_report(&self.key).await? {
            let (result, mut pause) = self.send(&report).await?;
            if let Err(ForgeError::RateLimited(_, wait)) = &result {
                pause = *wait;
            }
            self.record_result(&report, &result).await?;
            if let Err(error) = result {
                let Report { run_id, target, .. } = &report;
                tracing::warn!(run = %run_id, "the forge rejected a {target} report: {error}");
            }
            tokio::time::sleep(pause).await;
        }
        let next_due = store.read().next_due(&self.key).await?;
        Ok(next_due.map_or(POLL_INTERVAL, |due| due.since(Timestamp::now())))
    }

    /// Removes the report from the outbox, or schedules its retry.
    async fn record_result(&self, report: &Report, result: &Result<(), ForgeError>) -> Result<()> {
        let mut tx = self.services.store.begin().await?;
        if let Err(error) = result
            && let Some(delay) = retry_delay(report, error)
        {
            tx.postpone_report(report, Timestamp::now() + delay, &error.to_string()).await?;
        } else {
            tx.complete_report(report).await?;
        }
        if report.target == ReportTarget::Status {
            update_alert(&mut tx, report, result).await?;
        }
        tx.commit().await
    }

    /// Sends one report. Returns the result, and the pause that the forge wants between writes.
    async fn send(&self, report: &Report) -> Result<(Result<(), ForgeError>, Duration)> {
        let store = &self.services.store;
        let mut db = store.read();
        let app = db.get(report.app_id).await?;
        let run = db.get(report.run_id).await?;
        let credentials = repos::credentials(store, &app).await?;
        let egress = repos::egress_policy(store, app.tenant_id).await?;
        let Some(account) = Account::of(&app, &credentials, egress) else {
            let error = ForgeError::Permanent("the app no longer has forge credentials".into());
            return Ok((Err(error), Duration::ZERO));
        };
        let live = db.live_release(&app).await?;
        let run_url = format!("{}/runs/{}", public_url(&self.services).await?, report.run_id);
        let servers = db.servers_of(app.entity.id).await?;
        let app_url = servers.first().and_then(|(server, _)| app.live_url(server, live.as_ref()));
        let message = Message { report: report.clone(), run_url, app_url };
        let result = match report.target {
            ReportTarget::Status => account.post_status(&message).await,
            ReportTarget::Deployment => self.send_deployment(&account, &run, &message).await?,
        };
        Ok((result, account.forge().write_interval()))
    }

    /// Posts the status of the run's deployment, and first creates the deployment if it is new.
    async fn send_deployment(
        &self,
        account: &Account,
        run: &Run,
        message: &Message,
    ) -> Result<Result<(), ForgeError>> {
        let store = &self.services.store;
        let id = match store.read().journal_entry(run.entity.id).await? {
            Some(DeploymentId(id)) => id,
            None => match account.create_deployment(message).await {
                Err(error) => return Ok(Err(error)),
                Ok(id) => {
                    store.put_journal_entry(run, &DeploymentId(id)).await?;
                    tokio::time::sleep(account.forge().write_interval()).await;
                    id
                }
            },
        };
        Ok(account.post_deployment_status(id, message).await)
    }
}

/// Returns how long to wait before sending a failed report again, or `None` to drop it.
fn retry_delay(report: &Report, error: &ForgeError) -> Option<Duration> {
    if Timestamp::now().since(report.entity.created_at) >= MAX_REPORT_AGE {
        return None;
    }
    match error {
        ForgeError::Permanent(_) => None,
        // A token may lack just this permission, and the commit status has the same information.
        ForgeError::Denied(_) if report.target == ReportTarget::Deployment => None,
        ForgeError::RateLimited(_, wait) => Some(*wait),
        ForgeError::Transient(_) | ForgeError::Denied(_) => {
            Some(FIRST_BACKOFF.saturating_mul(1 << report.attempts.min(16)).min(MAX_BACKOFF))
        }
    }
}

/// Raises an alert when the forge permanently rejects a status, because the status and its error
/// then leave the outbox. The next accepted status clears the alert.
async fn update_alert(tx: &mut Tx, report: &Report, result: &Result<(), ForgeError>) -> Result<()> {
    match result {
        Ok(()) => {
            tx.clear_alerts(report.app_id, &[Alert::StatusRefused]).await?;
        }
        Err(ForgeError::Permanent(reason)) => {
            if let Some(app) = tx.find(report.app_id).await?
                && app.forge.as_ref().is_some_and(|link| link.has_credentials)
            {
                tx.raise_alert(&app, Alert::StatusRefused, reason).await?;
            }
        }
        Err(_) => {}
    }
    Ok(())
}
