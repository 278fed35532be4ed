//! Receiving a webhook. Nothing here waits on anything but the database.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::inbox::{Arrival, patiently};
use super::{Control, Problem, Result};
use crate::deploy::repos;
use crate::forge::{self, WebhookEvent, WebhookRequest};
use crate::model::{Alert, App, Delivery, DeliveryOutcome, Timestamp, credential, text};
use crate::store::{Store, Topic};

/// How often a bad signature is recorded, so that unsigned traffic cannot keep the disk busy.
const REJECTION_INTERVAL: Duration = Duration::from_secs(10);
/// How long an app's secret is used before it is read again, if no hint of a change has come.
const FRESH_FOR: Duration = Duration::from_secs(1);

/// The app that a webhook is addressed to.
pub struct Recipient {
    app: App,
    secret: Option<String>,
    is_branch_missing: bool,
    read_at: Instant,
    has_rejected: AtomicBool,
}

/// Those that were read lately, so that a flood of requests is not one of queries.
pub(super) struct Recipients(Mutex<(watch::Receiver<()>, Known)>);

type Known = HashMap<String, Arc<Recipient>>;

impl Recipients {
    pub fn new(store: &Store) -> Self {
        Self(Mutex::new((store.watch(Topic::Apps), HashMap::new())))
    }

    fn with<T>(&self, work: impl FnOnce(&mut Known) -> T) -> T {
        let (changes, known) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if changes.borrow_and_update().has_changed() {
            known.clear();
        }
        work(known)
    }
}

impl Control {
    pub async fn recipient(&self, name: &str) -> Result<Arc<Recipient>> {
        let known = self.recipients.with(|known| known.get(name).cloned());
        if let Some(known) = known.filter(|known| known.read_at.elapsed() < FRESH_FOR) {
            return Ok(known);
        }
        let (read_at, app) = (
            Instant::now(),
            patiently(|| async { self.store.read().named::<App>(name).await }).await?,
        );
        let app = app.ok_or(Problem::NotFound("no app has this webhook".into()))?;
        let secret = patiently(|| repos::credentials(&self.services.store, &app))
            .await?
            .remove(credential::WEBHOOK_SECRET);
        let alert = || async { self.store.read().alert(app.entity.id, Alert::BranchMissing).await };
        let is_branch_missing = patiently(alert).await?.is_some();
        let recipient = Arc::new(Recipient {
            app,
            secret,
            is_branch_missing,
            read_at,
            has_rejected: false.into(),
        });
        self.recipients.with(|known| known.insert(name.into(), recipient.clone()));
        Ok(recipient)
    }

    /// The delivery, and its run if it has one, are on disk when this returns. `signed` is called
    /// as soon as the signature is known to be good.
    pub async fn receive(
        &self,
        to: &Recipient,
        hook: WebhookRequest,
        signed: impl FnOnce(),
    ) -> Result<Delivery> {
        let sender = forge::sender(&to.app, &hook);
        if !to.secret.as_ref().is_some_and(|secret| sender.is_signed(&hook, secret)) {
            drop(hook);
            return Err(self.reject(to).await?);
        }
        signed();
        let (event, guid) = sender.event_and_delivery_id(&hook);
        let notice = event
            .ok_or("the header that names the event is missing".into())
            .and_then(|event| sender.parse_event(event, &hook.json()));
        let mistake = notice.as_ref().err().cloned();
        let branch = to.app.branch_ref();
        let is_deletion = notice == Ok(WebhookEvent::deletion(&branch));
        let is_return = to.is_branch_missing
            && matches!(&notice, Ok(WebhookEvent::Change(change)) if change.git_ref == branch);
        let arrival = Arrival {
            event: event.unwrap_or("none").into(),
            guid: guid.map(|guid| text::shorten(guid, 200)),
            notice,
        };
        drop(hook);
        let delivery = self.inbox.store(to.app.entity.id, arrival).await?;
        if is_deletion || is_return {
            let mut tx = self.store.begin().await?;
            let app = tx.lock(to.app.entity.id).await?;
            if is_return {
                tx.clear_branch_alerts(&app).await?;
            } else if app.branch == to.app.branch {
                tx.raise_alert(&app, Alert::BranchMissing, &app.missing_branch_message(None))
                    .await?;
            }
            tx.commit().await?;
        }
        mistake.map_or(Ok(delivery), |mistake| Err(mistake.into()))
    }

    /// Keeps the latest bad signature on record, as a wrong secret is the likeliest mistake in a set-up.
    async fn reject(&self, Recipient { app, has_rejected, .. }: &Recipient) -> Result<Problem> {
        let kind = app.forge.as_ref().map_or("github".into(), |link| link.kind.to_string());
        let reason =
            format!("the {kind} signature is missing or wrong: check the webhook's secret");
        if has_rejected.swap(true, Ordering::Relaxed) {
            return Ok(Problem::Unauthorized(reason));
        }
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
