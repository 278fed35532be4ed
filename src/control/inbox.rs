//! Stores signed deliveries. Those of an app that arrive during one commit share the next.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::sync::{Notify, oneshot};

use crate::engine::intake::{self, Verdict};
use crate::forge::WebhookEvent;
use crate::host::retry::Retry;
use crate::model::{App, Delivery, DeliveryOutcome, Id};
use crate::store::{Store, Tx, is_outage};

const LARGEST_BATCH: usize = 256;
/// This many senders at once.
const BURST: usize = 4;
/// Most of a commit's cost is the same for any size. So in a burst, those who were answered get this long to join the next.
const GATHERING: Duration = Duration::from_millis(6);
/// How long work that the database broke off is tried again. Forges do not retry, and after
/// longer than this the node has lost its lease, and looks for missed pushes when it joins anew.
const PATIENCE: Duration = Duration::from_secs(12);
const RETRY: Duration = Duration::from_millis(200);

/// A delivery whose signature is good, and what its body says.
pub struct Arrival {
    pub event: String,
    pub guid: Option<String>,
    pub notice: Result<WebhookEvent, String>,
}

type Waiting = (Arrival, oneshot::Sender<Result<Delivery>>);

pub struct Inbox {
    store: Store,
    /// An app is in here for as long as a task is committing for it.
    waiting: Mutex<HashMap<Id<App>, Vec<Waiting>>>,
    arrived: Notify,
}

impl Inbox {
    pub fn new(store: Store) -> Arc<Self> {
        Arc::new(Self { store, waiting: Mutex::default(), arrived: Notify::new() })
    }

    fn waiting(&self) -> MutexGuard<'_, HashMap<Id<App>, Vec<Waiting>>> {
        self.waiting.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The delivery, and its run if it has one, are on disk when this returns.
    pub async fn store(self: &Arc<Self>, app: Id<App>, arrival: Arrival) -> Result<Delivery> {
        let (answer, answered) = oneshot::channel();
        match self.waiting().entry(app) {
            Entry::Occupied(others) => others.into_mut().push((arrival, answer)),
            Entry::Vacant(place) => {
                place.insert(vec![(arrival, answer)]);
                tokio::spawn(self.clone().empty(app));
            }
        }
        self.arrived.notify_waiters();
        answered.await?
    }

    fn count(&self, app: Id<App>) -> usize {
        self.waiting().get(&app).map_or(0, Vec::len)
    }

    async fn gather(&self, app: Id<App>, senders: usize) {
        loop {
            let arrived = self.arrived.notified();
            if self.count(app) >= senders.min(LARGEST_BATCH) {
                return;
            }
            arrived.await;
        }
    }

    fn next_batch(&self, app: Id<App>) -> Option<Vec<Waiting>> {
        let mut all = self.waiting();
        let Some(waiting) = all.get_mut(&app).filter(|waiting| !waiting.is_empty()) else {
            all.remove(&app);
            return None;
        };
        Some(waiting.drain(..waiting.len().min(LARGEST_BATCH)).collect())
    }

    async fn empty(self: Arc<Self>, app: Id<App>) {
        while let Some(batch) = self.next_batch(app) {
            let (arrivals, answers): (Vec<_>, Vec<_>) = batch.into_iter().unzip();

            // A task of its own, so that even a panic does not end the app's inbox.
            let store = self.store.clone();
            let stored =
                tokio::spawn(async move { patiently(|| commit(&store, app, &arrivals)).await })
                    .await;
            let mut stored = stored.map_err(anyhow::Error::from).flatten().map(Vec::into_iter);
            let senders = answers.len() + self.count(app);
            if senders >= BURST {
                self.store.record_push_burst();
            }
            for answer in answers {
                let own = match &mut stored {
                    Ok(deliveries) => deliveries.next().context("the delivery was not stored"),
                    Err(error) => Err(anyhow!("{error:#}")),
                };
                answer.send(own).ok();
            }
            if senders >= BURST {
                tokio::time::timeout(GATHERING, self.gather(app, senders)).await.ok();
            }
        }
    }
}

/// Does `work`, and again for a while if the database breaks it off.
pub async fn patiently<T, F: Future<Output = Result<T>>>(work: impl Fn() -> F) -> Result<T> {
    Retry::every(RETRY).timeout(PATIENCE).run(work, is_outage).await
}

async fn commit(store: &Store, app: Id<App>, mut arrivals: &[Arrival]) -> Result<Vec<Delivery>> {
    let mut tx = store.begin().await?;
    let (app, mut deliveries) = (tx.lock(app).await?, Vec::new());
    while !arrivals.is_empty() {
        // A closing and a redelivery must each find stored what came before them.
        let waits = |index: &usize| {
            let Arrival { guid, notice, .. } = &arrivals[*index];
            matches!(notice, Ok(WebhookEvent::Closed(_)))
                || (guid.is_some()
                    && arrivals[..*index].iter().any(|earlier| earlier.guid == *guid))
        };
        let (group, rest) =
            arrivals.split_at((1..arrivals.len()).find(waits).unwrap_or(arrivals.len()));
        deliveries.extend(store_group(&mut tx, &app, group).await?);
        arrivals = rest;
    }
    tx.commit().await.map(|()| deliveries)
}

async fn store_group(tx: &mut Tx, app: &App, group: &[Arrival]) -> Result<Vec<Delivery>> {
    const CLOSED: &str = "the pull request was closed";
    let guids: Vec<_> = group.iter().filter_map(|arrival| arrival.guid.as_ref()).collect();
    let earlier = tx.deliveries_by_guid(app.entity.id, &guids).await?;
    let (mut deliveries, mut offered, mut changes) = (Vec::new(), Vec::new(), Vec::new());
    for Arrival { event, guid, notice } in group {
        let mut delivery = Delivery {
            guid: guid.clone(),
            ..Delivery::new(app, event, DeliveryOutcome::Ignored, None)
        };
        match notice {
            Err(mistake) => {
                (delivery.outcome, delivery.reason) =
                    (DeliveryOutcome::Invalid, Some(mistake.clone()))
            }
            Ok(WebhookEvent::Ignored(reason)) => delivery.reason = Some(reason.clone()),
            Ok(WebhookEvent::Closed(git_ref)) => {
                intake::withdraw(tx, app, Some(git_ref), CLOSED).await?;
                (delivery.git_ref, delivery.reason) = (Some(git_ref.clone()), Some(CLOSED.into()));
            }
            Ok(WebhookEvent::Change(change)) => {
                (delivery.git_ref, delivery.commit_sha) =
                    (Some(change.git_ref.clone()), Some(change.commit.sha.clone()));
                let is_same = |other: &&Delivery| {
                    other.outcome == DeliveryOutcome::Queued
                        && (&other.guid, &other.commit_sha) == (guid, &delivery.commit_sha)
                };
                match earlier.iter().find(is_same).and_then(|same| same.run_id) {
                    Some(run) => note(&mut delivery, Verdict::Duplicate(run)),
                    None => {
                        offered.push(deliveries.len());
                        changes.push(change);
                    }
                }
            }
        }
        deliveries.push(delivery);
    }
    for (index, verdict) in offered.into_iter().zip(intake::offer_all(tx, app, &changes).await?) {
        note(&mut deliveries[index], verdict);
    }
    tx.insert_all(&deliveries).await.map(|()| deliveries)
}

fn note(delivery: &mut Delivery, verdict: Verdict) {
    (delivery.outcome, delivery.run_id, delivery.reason) = match verdict {
        Verdict::Queued(run) => (DeliveryOutcome::Queued, Some(run), None),
        Verdict::Duplicate(run) => {
            (DeliveryOutcome::Duplicate, Some(run), Some(format!("a duplicate: it is {run}")))
        }
        Verdict::Ignored(reason) => (DeliveryOutcome::Ignored, None, Some(reason)),
    };
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::*;

    fn push(guid: &str, before: char, after: char) -> Arrival {
        let sha = |digit: char| digit.to_string().repeat(40).parse::<CommitSha>().unwrap();
        let commit = Commit { sha: sha(after), message: None, author: None };
        let change = RefUpdate::push("refs/heads/main".into(), Some(sha(before)), commit);
        Arrival {
            event: "push".into(),
            guid: Some(guid.into()),
            notice: Ok(WebhookEvent::Change(change)),
        }
    }

    #[tokio::test]
    async fn deliveries_come_to_the_same_however_they_are_batched() {
        let closing = Arrival {
            notice: Ok(WebhookEvent::Closed("refs/heads/main".into())),
            ..push("8", 'a', 'a')
        };
        let arrivals = [
            push("1", 'a', 'b'),
            push("2", 'b', 'c'),
            push("3", 'b', 'c'),
            push("1", 'a', 'b'),
            push("4", 'd', 'e'),
            push("5", 'c', 'd'),
            push("6", 'd', 'c'),
            closing,
            push("9", 'e', 'f'),
        ];
        for size in 1..=arrivals.len() {
            let store = Store::for_tests("memory").await;
            store.migrate().await.unwrap();
            let (tenant, mut tx) = (Tenant::new("one", true), store.begin().await.unwrap());
            let (app, server) = (
                App::new(tenant.entity.id, "shop", "/repo", "main"),
                Server::for_tests(tenant.entity.id, "one"),
            );
            tx.insert(&tenant).await.unwrap();
            tx.insert(&app).await.unwrap();
            tx.insert(&server).await.unwrap();
            tx.insert(&Placement::new(&app, &server, vec![4000])).await.unwrap();
            tx.commit().await.unwrap();
            let mut outcomes = Vec::new();
            for batch in arrivals.chunks(size) {
                outcomes.extend(
                    commit(&store, app.entity.id, batch)
                        .await
                        .unwrap()
                        .iter()
                        .map(|one| one.outcome.to_string()),
                );
            }
            assert_eq!(
                outcomes.join(" "),
                "queued queued duplicate duplicate queued queued queued ignored queued"
            );
            let mut db = store.read();
            let reasons: Vec<_> = db
                .all::<Run>()
                .await
                .unwrap()
                .into_iter()
                .map(|run| run.reason.unwrap_or_default())
                .collect();
            let (closed, by) = (String::from("the pull request was closed"), |digit: &str| {
                format!("superseded by {}", digit.repeat(7))
            });
            assert_eq!(reasons, [by("c"), by("d"), closed.clone(), by("c"), closed, String::new()]);
            assert_eq!(
                (db.queue_of(server.entity.id).await.unwrap(), db.last_sequence().await.unwrap()),
                ((None, 1), 5)
            );
        }
    }
}
