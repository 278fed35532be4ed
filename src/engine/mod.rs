//! The queue, and the execution of stage graphs. It knows no particular stage.
//!
//! The database is the only truth: a run that is marked as running and that no node is
//! working on is simply taken up from its journal, at start or at any other time.

mod attempt;
mod execution;
pub mod intake;
mod lifecycle;
mod panics;
mod parked;
pub mod progress;
mod reports;
mod run_log;
mod stuck;
#[cfg(test)]
mod tests;
mod unwinding;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use execution::Execution;
pub use lifecycle::{approve, cancel};
pub use parked::undo_parked_runs;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::deploy::Services;
use crate::model::{Id, Run};
use crate::stages::Stages;
use crate::store::Lock;
use crate::store::{self, JournalEntry, LockGuard, Topic};

const MOST_CHECKS: u64 = 2;
/// How often the queue is read when nothing has hinted at a change.
const POLL: Duration = Duration::from_secs(5);
/// The pause before a run whose journal could not be written is taken up again.
const RETRY: Duration = Duration::from_secs(2);
/// How often a run may fail outside its stages, with the database working, before it is failed.
const MOST_FAILURES: u32 = 3;
const FAILURE_PAUSE: Duration = Duration::from_secs(1);

pub struct Engine {
    services: Arc<Services>,
    stages: Arc<Stages>,
    /// The runs that are being worked on, each with the signal that it has been cancelled.
    active: Mutex<HashMap<Id<Run>, CancellationToken>>,
}

impl Engine {
    pub fn new(services: Arc<Services>, stages: Stages) -> Arc<Self> {
        Arc::new(Self { services, stages: stages.into(), active: Mutex::default() })
    }

    fn active(&self) -> MutexGuard<'_, HashMap<Id<Run>, CancellationToken>> {
        self.active.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts runs until `stop`, and then waits for those that are under way. Dropping it cuts them off.
    pub async fn work(self: Arc<Self>, stop: CancellationToken) {
        let (mut hints, mut tasks) = (self.services.store.watch(Topic::Queue), JoinSet::new());
        while !stop.is_cancelled() {
            self.services.store.debounce_pushes().await;
            while tasks.try_join_next().is_some() {}
            if let Err(error) = self.dispatch(&mut tasks).await {
                tracing::error!("cannot read the queue: {error:#}");
            }
            stop.run_until_cancelled(tokio::time::timeout(POLL, hints.changed())).await;
        }
        tasks.join_all().await;
    }

    async fn dispatch(self: &Arc<Self>, tasks: &mut JoinSet<()>) -> Result<()> {
        let store = &self.services.store;
        for run in store.read().startable_runs(MOST_CHECKS).await? {
            match lifecycle::claim(&self.services, run).await {
                // Another node has given one of its servers to another run.
                Err(error) if store::is_conflict(&error) => {}
                Err(error) if store::is_unavailable(&error) => return Err(error),
                Err(error) => {
                    tracing::error!("{run} cannot be started: {error:#}");
                    if let Err(error) = stuck::abandon(store, run, &error).await {
                        tracing::error!("{run} cannot be ended either: {error:#}");
                    }
                }
                Ok(()) => {}
            }
        }
        for run in store.read().resumable_runs(&self.services.node.name).await? {
            if let Some(hold) = store.try_lock(Lock::Run(run)).await? {
                let cancelled = self.active().entry(run).or_default().clone();
                tasks.spawn(self.clone().attend(run, hold, cancelled));
            }
        }
        self.heed_cancels().await
    }

    /// A cancel can have been asked of any node.
    async fn heed_cancels(&self) -> Result<()> {
        if !self.active().is_empty() {
            for run in self
                .services
                .store
                .read()
                .running_with_journal_entry(lifecycle::CancelAsked::NAME)
                .await?
            {
                self.active().get(&run).map(CancellationToken::cancel);
            }
        }
        Ok(())
    }

    async fn attend(self: Arc<Self>, run: Id<Run>, hold: LockGuard, cancelled: CancellationToken) {
        let store = &self.services.store;
        if let Err(error) = self.see_through(run, &cancelled).await {
            tracing::error!("{run} is held up, and will be taken up again: {error:#}");
            tokio::time::sleep(RETRY).await;
        }
        self.active().remove(&run);
        hold.release().await;
        store.notify_local(Topic::Queue);
    }

    /// Fails only if the database does. A run that keeps failing is undone if it can be, and ended anyway.
    async fn see_through(&self, run: Id<Run>, cancelled: &CancellationToken) -> Result<()> {
        let store = &self.services.store;
        let mut failures = 0;
        loop {
            // A task of its own, so that even a panic does not leave the run held for ever.
            let work = Execution::carry_out(
                self.services.clone(),
                self.stages.clone(),
                run,
                cancelled.clone(),
            );
            let carried = AbortOnDropHandle::new(tokio::spawn(store.while_member(work))).await;
            let error = match carried.map_err(anyhow::Error::from).flatten() {
                Err(error) if !store::is_unavailable(&error) => error,
                ended => return ended,
            };
            failures += 1;
            tracing::error!("{run} has failed outside its stages, {failures} time(s): {error:#}");
            if failures > MOST_FAILURES {
                return stuck::abandon(store, run, &error).await;
            } else if failures == MOST_FAILURES {
                stuck::fail(store, run, &error).await?;
            } else {
                cancelled.run_until_cancelled(tokio::time::sleep(FAILURE_PAUSE)).await;
            }
        }
    }
}
