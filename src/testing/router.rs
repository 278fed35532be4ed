//! An in-memory router, which keeps each app's route and rejects writes with an old fence.

use std::time::Duration;

use anyhow::{Result, bail};
use async_trait::async_trait;

use super::{Fake, unsupported};
use crate::host::{Address, Output};
use crate::model::Slot;
use crate::router::{Certificates, LoggedRequest, Route, Router, Site, Switching};

#[async_trait]
impl Router for Fake {
    async fn sync_config(&self, _: &[Site], _: &dyn Output) -> Result<Switching> {
        Ok(Switching::ByFile)
    }

    async fn reads_route_files(&self) -> bool {
        true
    }

    async fn write_route(&self, app: &str, route: &Route, fence: Option<u64>) -> Result<()> {
        self.wait_until_allowed("switch").await;
        if self.world().routes.get(app).is_some_and(|(_, latest)| fence < *latest) {
            self.world().fenced_switches += 1;
            bail!("another node has switched it since");
        }
        self.change("route", |world| world.routes.extend([(app.into(), (route.clone(), fence))]))
            .await
    }

    async fn remove_app_files(&self, app: &str) -> Result<()> {
        self.world().routes.remove(app);
        Ok(())
    }

    async fn current_route(&self, app: &str) -> Result<Route> {
        Ok(self.world().routes.get(app).cloned().unwrap_or_default().0)
    }

    async fn in_flight(&self, _: &[Address]) -> Result<u64> {
        let Some((count, delay)) = self.world().open_request_counts.pop_front() else {
            return Ok(0);
        };
        tokio::time::sleep(delay).await;
        Ok(count)
    }

    async fn set_upstream_port(&self, _: &str, _: Slot, _: u16) -> Result<()> {
        unsupported()
    }

    async fn read_request_log(&self, _: &mut Option<u64>) -> Result<Vec<LoggedRequest>> {
        let sample = |port| LoggedRequest {
            port,
            status: 200,
            duration: Duration::from_millis(10),
            weight: 1,
        };
        Ok(self.world().routes.values().flat_map(|(route, _)| route.ports()).map(sample).collect())
    }

    async fn reload(&self) -> Result<()> {
        unsupported()
    }

    async fn uninstall(&self, _: Certificates) -> Result<()> {
        unsupported()
    }
}
