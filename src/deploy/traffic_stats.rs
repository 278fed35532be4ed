//! Counts an app's requests from its servers' request logs, for a canary or a watch period.

use anyhow::Result;

use super::app_server::AppServer;
use crate::model::Slot;
use crate::strategy::verdict::{RequestCounter, RequestStats};

/// The request statistics of the new slot and of the old one.
pub struct TrafficStats<'a> {
    /// Each server, with the position up to which its request log has been read.
    app_servers: Vec<(&'a AppServer<'a>, Option<u64>)>,
    new_slot: Slot,
    new: RequestCounter,
    old: RequestCounter,
}

impl<'a> TrafficStats<'a> {
    /// Starts counting from the current end of each request log.
    pub async fn start(app_servers: &'a [AppServer<'a>], new_slot: Slot) -> Result<Self> {
        let app_servers = app_servers.iter().map(|app_server| (app_server, None)).collect();
        let mut stats = Self {
            app_servers,
            new_slot,
            new: RequestCounter::default(),
            old: RequestCounter::default(),
        };
        stats.totals().await?;
        Ok(stats)
    }

    /// Returns the totals so far over all servers, for the new slot and for the old one.
    pub async fn totals(&mut self) -> Result<(RequestStats, RequestStats)> {
        for (app_server, position) in &mut self.app_servers {
            let new_ports = app_server.placement.ports_of(self.new_slot);
            let old_ports = app_server.placement.ports_of(self.new_slot.other());
            for request in app_server.router.read_request_log(position).await? {
                if new_ports.contains(&request.port) {
                    self.new.record(request.status, request.duration, request.weight);
                } else if old_ports.contains(&request.port) {
                    self.old.record(request.status, request.duration, request.weight);
                }
            }
        }
        Ok((self.new.stats(), self.old.stats()))
    }
}
