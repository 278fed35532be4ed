//! Records a batch of webhook deliveries in one transaction, and queues the runs that they trigger.

use anyhow::Result;

use crate::engine::intake::{self, Decision};
use crate::forge::WebhookEvent;
use crate::model::{App, Delivery, DeliveryOutcome, Id};
use crate::store::{Store, Tx};

const CLOSED_REASON: &str = "the pull request was closed";

/// A delivery that has a valid signature, and is not stored yet.
pub struct IncomingDelivery {
    /// The forge's name for the kind of event.
    pub event: String,
    /// The forge's id for the delivery, which a redelivery repeats.
    pub guid: Option<String>,
    /// What the body says, or why it is invalid.
    pub payload: Result<WebhookEvent, String>,
}

/// Stores the deliveries, and returns their records in the same order.
pub async fn commit_batch(
    store: &Store,
    app: Id<App>,
    mut batch: &[IncomingDelivery],
) -> Result<Vec<Delivery>> {
    let mut tx = store.begin().await?;
    let app = tx.lock(app).await?;
    let mut deliveries = Vec::new();
    while !batch.is_empty() {
        let (group, rest) = batch.split_at(first_group_len(batch));
        deliveries.extend(store_group(&mut tx, &app, group).await?);
        batch = rest;
    }
    tx.commit().await?;
    Ok(deliveries)
}

/// Counts the deliveries at the start of `batch` that can be stored together. A closed pull request
/// and a redelivery each start a new group, because they must find the earlier deliveries stored.
fn first_group_len(batch: &[IncomingDelivery]) -> usize {
    let starts_group = |index: &usize| {
        let IncomingDelivery { guid, payload, .. } = &batch[*index];
        matches!(payload, Ok(WebhookEvent::Closed(_)))
            || (guid.is_some() && batch[..*index].iter().any(|earlier| earlier.guid == *guid))
    };
    (1..batch.len()).find(starts_group).unwrap_or(batch.len())
}

async fn store_group(tx: &mut Tx, app: &App, group: &[IncomingDelivery]) -> Result<Vec<Delivery>> {
    let guids: Vec<_> = group.iter().filter_map(|incoming| incoming.guid.as_ref()).collect();
    let earlier = tx.deliveries_by_guid(app.entity.id, &guids).await?;
    let mut deliveries = Vec::new();
    // The changes that may trigger a run, and the index in `deliveries` of each.
    let mut changes = Vec::new();
    let mut indexes = Vec::new();
    for IncomingDelivery { event, guid, payload } in group {
        let mut delivery = Delivery::new(app, event, DeliveryOutcome::Ignored, None);
        delivery.guid = guid.clone();
        match payload {
            Err(error) => {
                delivery.outcome = DeliveryOutcome::Invalid;
                delivery.reason = Some(error.clone());
            }
            Ok(WebhookEvent::Ignored(reason)) => delivery.reason = Some(reason.clone()),
            Ok(WebhookEvent::Closed(git_ref)) => {
                intake::cancel_pending(tx, app, Some(git_ref), CLOSED_REASON).await?;
                delivery.git_ref = Some(git_ref.clone());
                delivery.reason = Some(CLOSED_REASON.into());
            }
            Ok(WebhookEvent::Change(change)) => {
                delivery.git_ref = Some(change.git_ref.clone());
                delivery.commit_sha = Some(change.commit.sha.clone());
                let original = earlier.iter().find(|other| is_redelivery(&delivery, other));
                if let Some(run) = original.and_then(|original| original.run_id) {
                    set_outcome(&mut delivery, Decision::Duplicate(run));
                } else {
                    changes.push(change);
                    indexes.push(deliveries.len());
                }
            }
        }
        deliveries.push(delivery);
    }
    let decisions = intake::submit_all(tx, app, &changes).await?;
    for (index, decision) in indexes.into_iter().zip(decisions) {
        set_outcome(&mut deliveries[index], decision);
    }
    tx.insert_all(&deliveries).await?;
    Ok(deliveries)
}

/// Whether `delivery` repeats an `earlier` one that queued a run.
fn is_redelivery(delivery: &Delivery, earlier: &Delivery) -> bool {
    earlier.outcome == DeliveryOutcome::Queued
        && earlier.guid == delivery.guid
        && earlier.commit_sha == delivery.commit_sha
}

fn set_outcome(delivery: &mut Delivery, decision: Decision) {
    match decision {
        Decision::Queued(run) => {
            delivery.outcome = DeliveryOutcome::Queued;
            delivery.run_id = Some(run);
        }
        Decision::Duplicate(run) => {
            delivery.outcome = DeliveryOutcome::Duplicate;
            delivery.run_id = Some(run);
            delivery.reason = Some(format!("a duplicate: it is {run}"));
        }
        Decision::Ignored(reason) => {
            delivery.outcome = DeliveryOutcome::Ignored;
            delivery.reason = Some(reason);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::*;

    fn push(guid: &str, before: char, after: char) -> IncomingDelivery {
        let sha = |digit: char| digit.to_string().repeat(40).parse::<CommitSha>().unwrap();
        let commit = Commit { sha: sha(after), message: None, author: None };
        let change = RefUpdate::push("refs/heads/main".into(), Some(sha(before)), commit);
        IncomingDelivery {
            event: "push".into(),
            guid: Some(guid.into()),
            payload: Ok(WebhookEvent::Change(change)),
        }
    }

    async fn store_with_app() -> (Store, Id<App>, Id<Server>) {
        let store = Store::for_tests("memory").await;
        store.migrate().await.unwrap();
        let tenant = Tenant::new("one", true);
        let app = App::new(tenant.entity.id, "shop", "/repo", "main");
        let server = Server::for_tests(tenant.entity.id, "one");
        let mut tx = store.begin().await.unwrap();
        tx.insert(&tenant).await.unwrap();
        tx.insert(&app).await.unwrap();
        tx.insert(&server).await.unwrap();
        tx.insert(&Placement::new(&app, &server, vec![4000])).await.unwrap();
        tx.commit().await.unwrap();
        (store, app.entity.id, server.entity.id)
    }

    #[tokio::test]
    async fn the_batch_size_does_not_change_the_outcome_of_deliveries() {
        let payload = Ok(WebhookEvent::Closed("refs/heads/main".into()));
        let incoming = [
            push("1", 'a', 'b'),
            push("2", 'b', 'c'),
            push("3", 'b', 'c'),
            push("1", 'a', 'b'),
            push("4", 'd', 'e'),
            push("5", 'c', 'd'),
            push("6", 'd', 'c'),
            IncomingDelivery { payload, ..push("8", 'a', 'a') },
            push("9", 'e', 'f'),
        ];
        for size in 1..=incoming.len() {
            let (store, app, server) = store_with_app().await;
            let mut outcomes = Vec::new();
            for batch in incoming.chunks(size) {
                let stored = commit_batch(&store, app, batch).await.unwrap();
                outcomes.extend(stored.iter().map(|delivery| delivery.outcome.to_string()));
            }
            assert_eq!(
                outcomes.join(" "),
                "queued queued duplicate duplicate queued queued queued ignored queued"
            );

            let mut db = store.read();
            let runs = db.all::<Run>().await.unwrap();
            let reasons: Vec<_> =
                runs.into_iter().map(|run| run.reason.unwrap_or_default()).collect();
            let closed = String::from("the pull request was closed");
            let by = |digit: &str| format!("superseded by {}", digit.repeat(7));
            assert_eq!(reasons, [by("c"), by("d"), closed.clone(), by("c"), closed, String::new()]);
            assert_eq!(db.queue_of(server).await.unwrap(), (None, 1));
            assert_eq!(db.last_sequence().await.unwrap(), 5);
        }
    }
}
