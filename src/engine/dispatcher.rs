//! Takes runs from the queue, and executes each in a task of its own.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::execution::Execution;
use super::lifecycle::{self, CancelRequested};
use super::stuck;
use crate::deploy::Services;
use crate::model::{Id, Run};
use crate::stages::Stages;
use crate::store::{self, JournalEntry, Lock, LockGuard, Topic};

const MAX_CONCURRENT_CHECKS: u64 = 2;
/// How often the queue is read when no notification arrives.
const POLL_INTERVAL: Duration = Duration::from_secs(5);
/// The wait before a run is resumed after its journal could not be written.
const RESUME_DELAY: Duration = Duration::from_secs(2);
/// How often a run may fail outside its stages, with the database working, before it is failed.
const MAX_FAILURES: u32 = 3;
/// The wait after each of those failures.
const FAILURE_DELAY: Duration = Duration::from_secs(1);

/// Executes the queued runs on this node.
pub struct Engine {
    services: Arc<Services>,
    stages: Arc<Stages>,
    /// The runs that this node is executing, each with the token that cancels it.
    active: Mutex<HashMap<Id<Run>, CancellationToken>>,
}

impl Engine {
    pub fn new(services: Arc<Services>, stages: Stages) -> Arc<Self> {
        Arc::new(Self { services, stages: stages.into(), active: Mutex::default() })
    }

    /// Starts runs until `stop` is cancelled, and then waits for those in progress. Dropping the
    /// future interrupts them, as a crash would.
    pub async fn work(self: Arc<Self>, stop: CancellationToken) {
        let mut notifications = self.services.store.watch(Topic::Queue);
        let mut tasks = JoinSet::new();
        while !stop.is_cancelled() {
            self.services.store.debounce_pushes().await;
            while tasks.try_join_next().is_some() {}
            if let Err(error) = self.dispatch(&mut tasks).await {
                tracing::error!("cannot read the queue: {error:#}");
            }
            let next_change = tokio::time::timeout(POLL_INTERVAL, notifications.changed());
            stop.run_until_cancelled(next_change).await;
        }
        tasks.join_all().await;
    }

    fn active(&self) -> MutexGuard<'_, HashMap<Id<Run>, CancellationToken>> {
        self.active.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes one pass over the queue. A new run and an interrupted one take the same path: both
    /// are marked as running, and no node has their lock.
    async fn dispatch(self: &Arc<Self>, tasks: &mut JoinSet<()>) -> Result<()> {
        let store = &self.services.store;
        self.claim_startable_runs().await?;
        for run in store.read().resumable_runs(&self.services.node.name).await? {
            if let Some(lock) = store.try_lock(Lock::Run(run)).await? {
                let cancelled = self.active().entry(run).or_default().clone();
                tasks.spawn(self.clone().execute_locked(run, lock, cancelled));
            }
        }
        self.signal_cancelled_runs().await
    }

    /// Marks as running each run that is first in all of its queues.
    async fn claim_startable_runs(&self) -> Result<()> {
        let store = &self.services.store;
        for run in store.read().startable_runs(MAX_CONCURRENT_CHECKS).await? {
            match lifecycle::claim(&self.services, run).await {
                Ok(()) => {}
                // Another node has given one of the run's servers to another run.
                Err(error) if store::is_conflict(&error) => {}
                Err(error) if store::is_unavailable(&error) => return Err(error),
                Err(error) => {
                    tracing::error!("{run} cannot be started: {error:#}");
                    if let Err(error) = stuck::force_finish(store, run, &error).await {
                        tracing::error!("{run} cannot be ended either: {error:#}");
                    }
                }
            }
        }
        Ok(())
    }

    /// Reads cancel requests from the journal, since any node may have received them.
    pub(super) async fn signal_cancelled_runs(&self) -> Result<()> {
        if self.active().is_empty() {
            return Ok(());
        }
        let runs =
            self.services.store.read().running_with_journal_entry(CancelRequested::NAME).await?;
        for run in runs {
            if let Some(token) = self.active().get(&run) {
                token.cancel();
            }
        }
        Ok(())
    }

    /// Executes the run, and then releases its lock.
    async fn execute_locked(
        self: Arc<Self>,
        run: Id<Run>,
        lock: LockGuard,
        cancelled: CancellationToken,
    ) {
        if let Err(error) = self.execute_with_retries(run, &cancelled).await {
            tracing::error!("{run} is interrupted, and will be resumed: {error:#}");
            tokio::time::sleep(RESUME_DELAY).await;
        }
        self.active().remove(&run);
        lock.release().await;
        self.services.store.notify_local(Topic::Queue);
    }

    /// Executes the run, again if it fails outside its stages. A run that keeps failing is undone
    /// if possible, and ended in any case. This returns an error only if the database fails.
    async fn execute_with_retries(
        &self,
        run: Id<Run>,
        cancelled: &CancellationToken,
    ) -> Result<()> {
        let store = &self.services.store;
        let mut failures = 0;
        loop {
            let error = match self.execute_in_task(run, cancelled).await {
                Err(error) if !store::is_unavailable(&error) => error,
                result => return result,
            };
            failures += 1;
            tracing::error!("{run} has failed outside its stages, {failures} time(s): {error:#}");
            if failures > MAX_FAILURES {
                return stuck::force_finish(store, run, &error).await;
            } else if failures == MAX_FAILURES {
                stuck::record_failure(store, run, &error).await?;
            } else {
                cancelled.run_until_cancelled(tokio::time::sleep(FAILURE_DELAY)).await;
            }
        }
    }

    /// Uses a separate task, so that a panic becomes an error and the run's lock is still released.
    async fn execute_in_task(&self, run: Id<Run>, cancelled: &CancellationToken) -> Result<()> {
        let execution =
            Execution::execute(self.services.clone(), self.stages.clone(), run, cancelled.clone());
        AbortOnDropHandle::new(tokio::spawn(self.services.store.while_member(execution))).await?
    }
}
