//! Workers that wait for their work to arrive, instead of running at an interval.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use futures_util::future::BoxFuture;

use super::{RunsOn, Worker, WorkerContext};
use crate::deploy::Services;

const RESTART_DELAY: Duration = Duration::from_secs(5);

/// A worker whose one pass lasts until shutdown.
pub struct LongRunning {
    pub name: &'static str,
    pub runs_on: RunsOn,
    /// The worker's loop. Shutdown drops it, so it must be safe to cancel at any `await`.
    pub run: fn(Arc<Services>) -> BoxFuture<'static, ()>,
}

#[async_trait]
impl Worker for LongRunning {
    fn name(&self) -> &'static str {
        self.name
    }

    /// Only a panic ends the loop before shutdown, so this is the delay before its restart.
    fn interval(&self) -> Duration {
        RESTART_DELAY
    }

    fn runs_on(&self) -> RunsOn {
        self.runs_on
    }

    async fn run(&self, context: &WorkerContext) -> Result<()> {
        context.stop.run_until_cancelled((self.run)(context.services.clone())).await;
        Ok(())
    }
}
