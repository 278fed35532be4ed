//! Sends the outbox to the forges. Each lane has its own task, so one forge never holds up another.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tokio_util::task::AbortOnDropHandle;

use super::RunsOn;
use super::long_running::LongRunning;
use crate::deploy::Services;
use crate::deploy::{public_url, repos};
use crate::forge::{Account, ForgeError, Message};
use crate::model::{Alert, Report, ReportTarget, Run, Timestamp};
use crate::store::{JournalEntry, Topic, Tx};

const POLL: Duration = Duration::from_secs(30);
const FIRST_BACKOFF: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(120);
/// A report that no forge has taken in this time is of no more use to anyone.
const LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);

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

async fn run(services: Arc<Services>) {
    let mut hints = services.store.watch(Topic::Outbox);
    let mut lanes = HashMap::<String, AbortOnDropHandle<()>>::new();
    loop {
        lanes.retain(|_, task| !task.is_finished());
        match services.store.read().rate_limit_keys().await {
            Ok(names) => {
                for name in names {
                    let lane = Lane { services: services.clone(), name: name.clone() };
                    lanes.entry(name).or_insert_with(|| {
                        AbortOnDropHandle::new(tokio::spawn(
                            services.store.while_member(lane.work()),
                        ))
                    });
                }
            }
            Err(error) => tracing::error!("cannot read the outbox: {error:#}"),
        }
        tokio::time::timeout(POLL, hints.changed()).await.ok();
    }
}

struct Lane {
    services: Arc<Services>,
    name: String,
}

impl Lane {
    async fn work(self) {
        let mut hints = self.services.store.watch(Topic::Outbox);
        loop {
            let idle = self.send_due().await.unwrap_or_else(|error| {
                tracing::error!("cannot work through the outbox: {error:#}");
                POLL
            });
            tokio::time::timeout(idle, hints.changed()).await.ok();
        }
    }

    /// Sends all that is due, and returns how long it is until more is.
    async fn send_due(&self) -> Result<Duration> {
        let store = &self.services.store;
        while let Some(report) = store.read().due_report(&self.name).await? {
            let (sent, pause) = self.send(&report).await?;
            let backoff =
                FIRST_BACKOFF.saturating_mul(1 << report.attempts.min(16)).min(LONGEST_BACKOFF);
            let is_young = Timestamp::now().since(report.entity.created_at) < LIFETIME;
            let (retry, pause) = match &sent {
                Ok(()) | Err(ForgeError::Permanent(_)) => (None, pause),
                // A token may well lack this one right, and the commit's status says it all anyway.
                Err(ForgeError::Denied(_)) if report.target == ReportTarget::Deployment => {
                    (None, pause)
                }
                Err(ForgeError::RateLimited(_, wait)) => (Some(*wait), *wait),
                Err(ForgeError::Transient(_) | ForgeError::Denied(_)) => (Some(backoff), pause),
            };
            let mut tx = store.begin().await?;
            match (&sent, retry.filter(|_| is_young)) {
                (Err(refusal), Some(wait)) => {
                    tx.postpone_report(&report, Timestamp::now() + wait, &refusal.to_string())
                        .await?
                }
                _ => tx.complete_report(&report).await?,
            }
            if report.target == ReportTarget::Status {
                alert_if_dropped(&mut tx, &report, &sent).await?;
            }
            tx.commit().await?;
            if let Err(refusal) = sent {
                tracing::warn!(run = %report.run_id, "the forge did not take a {} report: {refusal}", report.target);
            }
            tokio::time::sleep(pause).await;
        }
        Ok(store.read().next_due(&self.name).await?.map_or(POLL, |due| due.since(Timestamp::now())))
    }

    /// How it went, and the pause that the forge wants before the next write.
    async fn send(&self, report: &Report) -> Result<(Result<(), ForgeError>, Duration)> {
        let mut db = self.services.store.read();
        let (app, run) = (db.get(report.app_id).await?, db.get(report.run_id).await?);
        let Some(account) = Account::of(
            &app,
            &repos::credentials(&self.services.store, &app).await?,
            repos::egress_policy(&self.services.store, app.tenant_id).await?,
        ) else {
            return Ok((
                Err(ForgeError::Permanent("the app no longer has a login".into())),
                Duration::ZERO,
            ));
        };
        let live = db.live_release(&app).await?;
        let message = Message {
            report: report.clone(),
            run_url: format!("{}/runs/{}", public_url(&self.services,).await?, report.run_id),
            app_url: self
                .services
                .store
                .read()
                .servers_of(app.entity.id)
                .await?
                .first()
                .and_then(|(server, _)| app.live_url(server, live.as_ref())),
        };
        let sent = match report.target {
            ReportTarget::Status => account.post_status(&message).await,
            ReportTarget::Deployment => self.send_deployment(&account, &run, &message).await?,
        };
        Ok((sent, account.forge().write_interval()))
    }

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
                Err(refusal) => return Ok(Err(refusal)),
                Ok(id) => {
                    let mut tx = store.begin().await?;
                    tx.put_journal_entry(run, &DeploymentId(id)).await?;
                    tx.commit().await?;
                    tokio::time::sleep(account.forge().write_interval()).await;
                    id
                }
            },
        };
        Ok(account.post_deployment_status(id, message).await)
    }
}

/// A status that is refused for good leaves the outbox, so an alert says why until one is taken.
async fn alert_if_dropped(
    tx: &mut Tx,
    report: &Report,
    sent: &Result<(), ForgeError>,
) -> Result<()> {
    match sent {
        Ok(()) => tx.clear_alerts(report.app_id, &[Alert::StatusRefused]).await.map(drop),
        Err(ForgeError::Permanent(reason)) => match tx.find(report.app_id).await? {
            Some(app) if app.forge.as_ref().is_some_and(|link| link.has_credentials) => {
                tx.raise_alert(&app, Alert::StatusRefused, reason).await
            }
            _ => Ok(()),
        },
        Err(_) => Ok(()),
    }
}
