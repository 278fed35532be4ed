//! The last run of each background worker on this node, kept in memory for status and metrics.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::model::WorkerStatus;

#[derive(Default)]
pub struct WorkerStatuses(Mutex<BTreeMap<&'static str, WorkerStatus>>);

impl WorkerStatuses {
    /// Changes a worker's status, adding the worker if it is not listed yet.
    pub fn update(&self, name: &'static str, change: impl FnOnce(&mut WorkerStatus)) {
        let new = || WorkerStatus { name: name.into(), ..WorkerStatus::default() };
        change(self.lock().entry(name).or_insert_with(new));
    }

    pub fn clear(&self) {
        self.lock().clear();
    }

    /// All statuses, ordered by the worker's name.
    pub fn list(&self) -> Vec<WorkerStatus> {
        self.lock().values().cloned().collect()
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<&'static str, WorkerStatus>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
