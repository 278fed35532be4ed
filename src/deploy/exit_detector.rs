//! Notices that an instance has exited, even if it was restarted between two inspections.

use anyhow::Result;

use super::replica_set::ReplicaSet;
use crate::model::Seat;
use crate::runtime::Condition;

/// Inspects one instance on request.
///
/// A busy server can be slow to answer, above all while it handles an exit. So to show that an
/// instance stayed up for some time, wait for a [`check`](Self::check) before and after that time.
pub struct ExitDetector<'a> {
    replica_set: &'a ReplicaSet<'a>,
    seat: &'a Seat,
    first_restart_count: Option<u64>,
}

impl<'a> ExitDetector<'a> {
    pub fn new(replica_set: &'a ReplicaSet<'a>, seat: &'a Seat) -> Self {
        Self { replica_set, seat, first_restart_count: None }
    }

    /// Returns how the instance exited, if it is down or has been restarted since the first check.
    pub async fn check(&mut self) -> Result<Option<String>> {
        Ok(match self.replica_set.condition(self.seat).await? {
            Condition::Down(reason) => Some(reason),
            Condition::Running { restarts, .. } => {
                let was_restarted = restarts != *self.first_restart_count.get_or_insert(restarts);
                was_restarted.then(|| "exited and was restarted".into())
            }
        })
    }
}
