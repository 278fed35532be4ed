//! One stage from its start to its end: its timeout, its retries, and a cancel.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use futures_util::FutureExt;
use tokio_util::sync::CancellationToken;

use crate::stages::log::StageLog;
use crate::stages::{Context, Fault, Nature, Outcome, Stage};

const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub enum End {
    Finished(Outcome),
    Failed(anyhow::Error),
    Cancelled,
}

pub async fn perform(
    stage: Arc<dyn Stage>,
    context: Context,
    log: Arc<StageLog>,
    cancelled: CancellationToken,
) -> End {
    let cancelled =
        if stage.nature() == Nature::Interruptible { cancelled } else { CancellationToken::new() };
    let attempts = context.step.spec.retries + 1;
    for number in 1.. {
        let attempt = async {
            if number > 1 {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            once(&*stage, &context).await
        };
        let error = match cancelled.run_until_cancelled(attempt).await {
            Some(Ok(outcome)) => return End::Finished(outcome),
            Some(Err(error)) => Some(error),
            None => None,
        };
        if let Err(error) = stage.tidy(&context).await {
            log.conclude(&format!("warning: cannot tidy up: {error:#}"));
        }
        match error {
            Some(error) if number < attempts => {
                log.conclude(&format!("attempt {number} of {attempts} failed: {error:#}"))
            }
            Some(error) => return End::Failed(error),
            None => break,
        }
    }
    End::Cancelled
}

async fn once(stage: &dyn Stage, context: &Context) -> anyhow::Result<Outcome> {
    let work = AssertUnwindSafe(stage.run(context)).catch_unwind();
    let work = work
        .map(|ended| ended.unwrap_or_else(|_| Err(anyhow!("the stage panicked, which is a bug"))));
    let Some(limit) = context.step.spec.timeout.or(stage.timeout()) else { return work.await };
    let timed_out = || Fault(format!("timed out after {limit}"));
    tokio::time::timeout(limit.0, work).await.map_err(|_| timed_out())?
}
