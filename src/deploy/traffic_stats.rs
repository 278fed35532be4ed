//! Tallies an app's requests from its routers' records, for a canary or a watch.

use anyhow::Result;

use super::app_server::AppServer;
use crate::model::Slot;
use crate::strategy::verdict::{RequestCounter, RequestStats};

pub struct TrafficStats<'a> {
    /// Each with how far its record has been read.
    targets: Vec<(&'a AppServer<'a>, Option<u64>)>,
    new_slot: Slot,
    new: RequestCounter,
    old: RequestCounter,
}

impl<'a> TrafficStats<'a> {
    /// Counts from now on.
    pub async fn start(targets: &'a [AppServer<'a>], new_slot: Slot) -> Result<Self> {
        let targets = targets.iter().map(|target| (target, None)).collect();
        let mut observer = Self {
            targets,
            new_slot,
            new: RequestCounter::default(),
            old: RequestCounter::default(),
        };
        observer.figures().await.map(|_| observer)
    }

    /// Those of the new slot and of the old one, over all servers, up to now.
    pub async fn figures(&mut self) -> Result<(RequestStats, RequestStats)> {
        for (target, place) in &mut self.targets {
            let (new, old) = (
                target.placement.ports_of(self.new_slot),
                target.placement.ports_of(self.new_slot.other()),
            );
            for sample in target.router.read_request_log(place).await? {
                if new.contains(&sample.port) {
                    self.new.record(sample.status, sample.duration, sample.weight);
                } else if old.contains(&sample.port) {
                    self.old.record(sample.status, sample.duration, sample.weight);
                }
            }
        }
        Ok((self.new.stats(), self.old.stats()))
    }
}
