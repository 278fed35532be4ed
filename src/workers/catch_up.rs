//! Finds pushes that no webhook told of: those made while Cutover was down, as forges do not
//! retry, and for an app that polls, all of them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use crate::engine::intake::{self, Verdict};
use crate::model::{App, Change, CommitSha, Id, Period};
use crate::source::Wanted;
use crate::stages::Adapters;
use crate::store::Topic;

const MOST_AT_ONCE: usize = 4;
const FIRST_RETRY: Duration = Duration::from_secs(5);
const LONGEST_RETRY: Duration = Duration::from_secs(600);

pub async fn watch(adapters: Arc<Adapters>) {
    let mut hints = adapters.store.watch(Topic::Apps);
    let room = Arc::new(Semaphore::new(MOST_AT_ONCE));
    let mut watches = HashMap::<Id<App>, (Option<Period>, AbortOnDropHandle<()>)>::new();
    let mut starting = true;
    loop {
        let Ok(apps) = adapters.store.read().all::<App>().await else {
            tokio::time::sleep(FIRST_RETRY).await;
            continue;
        };
        watches.retain(|id, (poll, _)| {
            apps.iter().any(|app| app.entity.id == *id && app.poll == *poll)
        });
        for app in apps.iter().filter(|app| starting || app.poll.is_some()) {
            watches.entry(app.entity.id).or_insert_with(|| {
                let task =
                    tokio::spawn(keep_up(adapters.clone(), room.clone(), app.entity.id, app.poll));
                (app.poll, AbortOnDropHandle::new(task))
            });
        }
        starting = false;
        hints.changed().await.ok();
    }
}

/// Looks until it has once succeeded, and then again after each `poll`.
async fn keep_up(
    adapters: Arc<Adapters>,
    room: Arc<Semaphore>,
    app: Id<App>,
    poll: Option<Period>,
) {
    let (mut seen, mut retry) = (None, FIRST_RETRY);
    loop {
        let place = room.acquire().await;
        let looked = look(&adapters, app, &mut seen).await;
        drop(place);
        let pause = match (looked, poll) {
            (Ok(()), None) => return,
            (Ok(()), Some(period)) => {
                retry = FIRST_RETRY;
                period.0
            }
            (Err(error), _) => {
                tracing::warn!(%app, "cannot look for missed pushes: {error:#}");
                let doubled = (retry * 2).min(LONGEST_RETRY);
                std::mem::replace(&mut retry, doubled)
            }
        };
        tokio::time::sleep(pause).await;
    }
}

/// `seen` is the last tip that was dealt with, so that one that calls for no run is fetched only once.
async fn look(adapters: &Adapters, app: Id<App>, seen: &mut Option<CommitSha>) -> Result<()> {
    let app = adapters.store.read().get(app).await?;
    let repository = adapters.repository(&app).await?;
    let Some(tip) = repository.heads().await?.branches.remove(&app.branch) else { return Ok(()) };
    if seen.as_ref() != Some(&tip)
        && intake::is_missed(&mut adapters.store.read(), &app, &tip).await?
    {
        let commit = repository
            .resolve(Wanted { git_ref: Some(app.branch_ref()), commit: None })
            .await?
            .commit;
        let mut tx = adapters.store.begin().await?;
        let app = tx.lock(app.entity.id).await?;
        // With no `before`: a webhook may have told of a newer commit since the fetch.
        if intake::is_missed(&mut tx, &app, &commit.sha).await?
            && let Verdict::Queued(run) =
                intake::offer(&mut tx, &app, &Change::push(app.branch_ref(), None, commit)).await?
        {
            tracing::info!(app = app.name, %run, "caught up with {}", app.branch);
        }
        tx.commit().await?;
    }
    *seen = Some(tip);
    Ok(())
}
