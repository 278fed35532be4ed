//! Receiving a webhook. Nothing here waits on anything but the database.

use std::time::Duration;

use super::{Control, Problem, Result};
use crate::engine::intake::{self, Verdict};
use crate::forge::{self, Hook, Notice};
use crate::model::{App, Delivery, DeliveryOutcome, Timestamp, credential, text};

/// How often a bad signature is recorded, so that unsigned traffic cannot keep the disk busy.
const REJECTION_INTERVAL: Duration = Duration::from_secs(10);

impl Control {
    /// The delivery, and its run if it has one, are on disk when this returns.
    pub async fn receive(&self, app: &str, hook: Hook) -> Result<Delivery> {
        let app = self
            .store
            .read()
            .named::<App>(app)
            .await?
            .ok_or(Problem::NotFound("no app has this webhook".into()))?;
        let sender = forge::sender(&app, &hook);
        let credentials = self.adapters.credentials(&app).await?;
        if !credentials
            .get(credential::WEBHOOK_SECRET)
            .is_some_and(|secret| sender.is_signed(&hook, secret))
        {
            return Err(self.reject(&app).await?);
        }
        let (event, guid) = sender.heading(&hook);
        let notice = event
            .ok_or("the header that names the event is missing".into())
            .and_then(|event| sender.read(event, &hook.json()));

        let mut tx = self.store.begin().await?;
        let app = tx.lock(app.entity.id).await?;
        let mut delivery =
            Delivery::new(&app, event.unwrap_or("none"), DeliveryOutcome::Ignored, None);
        delivery.guid = guid.map(|guid| text::shorten(guid, 200));
        match &notice {
            Err(mistake) => {
                (delivery.outcome, delivery.reason) =
                    (DeliveryOutcome::Invalid, Some(mistake.clone()))
            }
            Ok(Notice::Nothing(reason)) => delivery.reason = Some(reason.clone()),
            Ok(Notice::Closed(git_ref)) => {
                const CLOSED: &str = "the pull request was closed";
                intake::withdraw(&mut tx, &app, Some(git_ref), CLOSED).await?;
                (delivery.git_ref, delivery.reason) = (Some(git_ref.clone()), Some(CLOSED.into()));
            }
            Ok(Notice::Change(change)) => {
                (delivery.git_ref, delivery.commit_sha) =
                    (Some(change.git_ref.clone()), Some(change.commit.sha.clone()));
                let earlier = tx.accepted_like(&delivery).await?.and_then(|earlier| earlier.run_id);
                let verdict = match earlier {
                    Some(run) => Verdict::Duplicate(run),
                    None => intake::offer(&mut tx, &app, change).await?,
                };
                (delivery.outcome, delivery.run_id, delivery.reason) = match verdict {
                    Verdict::Queued(run) => (DeliveryOutcome::Queued, Some(run), None),
                    Verdict::Duplicate(run) => (
                        DeliveryOutcome::Duplicate,
                        Some(run),
                        Some(format!("a duplicate: it is {run}")),
                    ),
                    Verdict::Ignored(reason) => (DeliveryOutcome::Ignored, None, Some(reason)),
                };
            }
        }
        tx.insert(&delivery).await?;
        tx.commit().await?;
        Ok(notice.map(|_| delivery)?)
    }

    /// Keeps the latest bad signature on record, as a wrong secret is the likeliest mistake in a set-up.
    async fn reject(&self, app: &App) -> Result<Problem> {
        let kind = app.forge.as_ref().map_or("github".into(), |link| link.kind.to_string());
        let reason =
            format!("the {kind} signature is missing or wrong: check the webhook's secret");
        let last = self.store.read().rejected_delivery(app.entity.id).await?;
        if last
            .is_none_or(|last| Timestamp::now().since(last.entity.created_at) > REJECTION_INTERVAL)
        {
            let mut tx = self.store.begin().await?;
            if let Some(last) = tx.rejected_delivery(app.entity.id).await? {
                tx.delete(last.entity.id).await?;
            }
            tx.insert(&Delivery::new(
                app,
                "unknown",
                DeliveryOutcome::Rejected,
                Some(reason.clone()),
            ))
            .await?;
            tx.commit().await?;
        }
        Ok(Problem::Unauthorized(reason))
    }
}
