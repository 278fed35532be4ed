//! Receives a forge's webhook. This waits for nothing but the database.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::deliveries::IncomingDelivery;
use super::inbox::retry_during_outage;
use super::{Control, Problem, Result};
use crate::deploy::repos;
use crate::forge::{self, WebhookEvent, WebhookRequest};
use crate::model::{Alert, App, Delivery, DeliveryOutcome, Timestamp, credential, text};
use crate::store::{Store, Topic};

/// How often a bad signature is recorded, so that unsigned traffic cannot keep the disk busy.
const REJECTION_INTERVAL: Duration = Duration::from_secs(10);
/// How long a cached app and its secret are used, unless a notification of a change comes first.
const CACHE_LIFETIME: Duration = Duration::from_secs(1);
const MAX_GUID_LENGTH: usize = 200;

/// The app that a webhook is addressed to.
pub struct Recipient {
    app: App,
    secret: Option<String>,
    is_branch_missing: bool,
    read_at: Instant,
    /// Whether a bad signature has been seen since `read_at`.
    has_rejected: AtomicBool,
}

/// Recently read recipients, so that a flood of requests does not become a flood of queries.
pub(super) struct RecipientCache(Mutex<CacheState>);

struct CacheState {
    app_changes: watch::Receiver<()>,
    by_name: HashMap<String, Arc<Recipient>>,
}

impl RecipientCache {
    pub fn new(store: &Store) -> Self {
        let app_changes = store.watch(Topic::Apps);
        Self(Mutex::new(CacheState { app_changes, by_name: HashMap::new() }))
    }

    fn get(&self, name: &str) -> Option<Arc<Recipient>> {
        let cached = self.lock().by_name.get(name).cloned();
        cached.filter(|recipient| recipient.read_at.elapsed() < CACHE_LIFETIME)
    }

    fn insert(&self, name: &str, recipient: Arc<Recipient>) {
        self.lock().by_name.insert(name.into(), recipient);
    }

    /// Locks the cache, and empties it if any app has changed.
    fn lock(&self) -> MutexGuard<'_, CacheState> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if state.app_changes.borrow_and_update().has_changed() {
            state.by_name.clear();
        }
        state
    }
}

impl Control {
    /// Finds the app that a webhook's path names.
    pub async fn recipient(&self, name: &str) -> Result<Arc<Recipient>> {
        if let Some(cached) = self.recipients.get(name) {
            return Ok(cached);
        }
        let read_at = Instant::now();
        let read_app = || async { self.store.read().named::<App>(name).await };
        let app = retry_during_outage(read_app).await?;
        let app = app.ok_or(Problem::NotFound("no app has this webhook".into()))?;
        let read_credentials = || repos::credentials(&self.services.store, &app);
        let mut credentials = retry_during_outage(read_credentials).await?;
        let read_alert =
            || async { self.store.read().alert(app.entity.id, Alert::BranchMissing).await };
        let is_branch_missing = retry_during_outage(read_alert).await?.is_some();
        let recipient = Arc::new(Recipient {
            app,
            secret: credentials.remove(credential::WEBHOOK_SECRET),
            is_branch_missing,
            read_at,
            has_rejected: AtomicBool::new(false),
        });
        self.recipients.insert(name, recipient.clone());
        Ok(recipient)
    }

    /// Verifies and stores a delivery. It is on disk when this returns, with its run if it has one.
    /// `on_verified` is called as soon as the signature is known to be valid.
    pub async fn receive(
        &self,
        recipient: &Recipient,
        request: WebhookRequest,
        on_verified: impl FnOnce(),
    ) -> Result<Delivery> {
        let app = &recipient.app;
        let sender = forge::sender(app, &request);
        if !recipient.secret.as_ref().is_some_and(|secret| sender.is_signed(&request, secret)) {
            drop(request);
            return Err(self.reject(recipient).await?);
        }
        on_verified();

        let (event, guid) = sender.event_and_delivery_id(&request);
        let payload = match event {
            Some(event) => sender.parse_event(event, &request.json()),
            None => Err("the header that names the event is missing".into()),
        };
        let parse_error = payload.as_ref().err().cloned();
        let branch_change =
            payload.as_ref().ok().and_then(|payload| recipient.branch_change(payload));
        let incoming = IncomingDelivery {
            event: event.unwrap_or("none").into(),
            guid: guid.map(|guid| text::shorten(guid, MAX_GUID_LENGTH)),
            payload,
        };
        // Free the body before waiting for the commit.
        drop(request);

        let delivery = self.inbox.store(app.entity.id, incoming).await?;
        if let Some(change) = branch_change {
            self.update_branch_alert(app, change).await?;
        }
        match parse_error {
            Some(error) => Err(Problem::Invalid(error)),
            None => Ok(delivery),
        }
    }

    async fn update_branch_alert(&self, cached: &App, change: BranchChange) -> Result<()> {
        let mut tx = self.store.begin().await?;
        let app = tx.lock(cached.entity.id).await?;
        match change {
            BranchChange::Restored => {
                tx.clear_branch_alerts(&app).await?;
            }
            BranchChange::Deleted if app.branch == cached.branch => {
                let message = app.missing_branch_message(None);
                tx.raise_alert(&app, Alert::BranchMissing, &message).await?;
            }
            BranchChange::Deleted => {}
        }
        Ok(tx.commit().await?)
    }

    /// Returns the error for a bad signature. The latest such delivery is kept on record, because a
    /// wrong secret is the likeliest mistake in setting an app up.
    async fn reject(&self, recipient: &Recipient) -> Result<Problem> {
        let app = &recipient.app;
        let kind = app.forge.as_ref().map_or("github".into(), |link| link.kind.to_string());
        let reason =
            format!("the {kind} signature is missing or wrong: check the webhook's secret");
        if recipient.has_rejected.swap(true, Ordering::Relaxed) {
            return Ok(Problem::Unauthorized(reason));
        }
        let last = self.store.read().rejected_delivery(app.entity.id).await?;
        let age = last.map(|last| Timestamp::now().since(last.entity.created_at));
        if age.is_none_or(|age| age > REJECTION_INTERVAL) {
            let mut tx = self.store.begin().await?;
            if let Some(last) = tx.rejected_delivery(app.entity.id).await? {
                tx.delete(last.entity.id).await?;
            }
            let rejected =
                Delivery::new(app, "unknown", DeliveryOutcome::Rejected, Some(reason.clone()));
            tx.insert(&rejected).await?;
            tx.commit().await?;
        }
        Ok(Problem::Unauthorized(reason))
    }
}

/// What a delivery says has happened to the app's own branch.
enum BranchChange {
    Deleted,
    /// The branch was missing, and has been pushed again.
    Restored,
}

impl Recipient {
    fn branch_change(&self, payload: &WebhookEvent) -> Option<BranchChange> {
        let branch = self.app.branch_ref();
        let is_push = matches!(payload, WebhookEvent::Change(change) if change.git_ref == branch);
        if is_push && self.is_branch_missing {
            Some(BranchChange::Restored)
        } else if *payload == WebhookEvent::deletion(&branch) {
            Some(BranchChange::Deleted)
        } else {
            None
        }
    }
}
