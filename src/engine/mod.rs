//! The queue, and the execution of stage graphs. It knows no particular stage.
//!
//! The database is the only truth: a run that is marked as running and that nothing here is
//! working on is simply taken up from its journal, at start or at any other time.

mod attempt;
mod execution;
pub mod intake;
mod lifecycle;
mod reports;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use execution::Execution;
pub use lifecycle::approve;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::model::{Id, Run};
use crate::stages::Adapters;
use crate::store::Topic;

const MOST_CHECKS: u64 = 2;
/// How often the queue is read when nothing has hinted at a change.
const POLL: Duration = Duration::from_secs(5);
/// The pause before a run whose journal could not be written is taken up again.
const RETRY: Duration = Duration::from_secs(2);

pub struct Engine {
    adapters: Arc<Adapters>,
    /// The runs that are being worked on, each with the signal that it has been cancelled.
    active: Mutex<HashMap<Id<Run>, CancellationToken>>,
    tasks: TaskTracker,
}

impl Engine {
    pub fn new(adapters: Arc<Adapters>) -> Arc<Self> {
        Arc::new(Self { adapters, active: Mutex::default(), tasks: TaskTracker::new() })
    }

    fn active(&self) -> MutexGuard<'_, HashMap<Id<Run>, CancellationToken>> {
        self.active.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts runs until `stop`, and then waits for those that are under way.
    pub async fn work(self: Arc<Self>, stop: CancellationToken) {
        let mut hints = self.adapters.store.watch(Topic::Queue);
        while !stop.is_cancelled() {
            if let Err(error) = self.dispatch().await {
                tracing::error!("cannot read the queue: {error:#}");
            }
            stop.run_until_cancelled(tokio::time::timeout(POLL, hints.changed())).await;
        }
        self.tasks.close();
        self.tasks.wait().await;
    }

    async fn dispatch(self: &Arc<Self>) -> Result<()> {
        let store = &self.adapters.store;
        for run in store.read().startable(MOST_CHECKS).await? {
            lifecycle::claim(store, run).await?;
        }
        for run in store.read().unfinished_business().await? {
            let cancelled = CancellationToken::new();
            if let std::collections::hash_map::Entry::Vacant(place) = self.active().entry(run) {
                place.insert(cancelled.clone());
                self.tasks.spawn(self.clone().attend(run, cancelled));
            }
        }
        Ok(())
    }

    async fn attend(self: Arc<Self>, run: Id<Run>, cancelled: CancellationToken) {
        // A task of its own, so that even a panic does not leave the run held for ever.
        let carried = tokio::spawn(Execution::carry_out(self.clone(), run, cancelled)).await;
        if let Err(error) = carried.map_err(anyhow::Error::from).flatten() {
            tracing::error!("{run} is held up, and will be taken up again: {error:#}");
            tokio::time::sleep(RETRY).await;
        }
        self.active().remove(&run);
        self.adapters.store.hint(Topic::Queue);
    }

    /// Ends a run that waits, or tells one that is running to stop. `None` if it has already ended.
    pub async fn cancel(&self, run: Id<Run>) -> Result<Option<Run>> {
        let cancelled = lifecycle::cancel(&self.adapters.store, run).await?;
        self.active().get(&run).map(CancellationToken::cancel);
        Ok(cancelled)
    }
}
