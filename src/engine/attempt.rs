//! Runs one stage, applying its timeout, its retries and any cancel.

use std::time::Duration;

use anyhow::Result;
use tokio_util::sync::CancellationToken;

use super::panics::catch_panic;
use super::run_log::StageLog;
use crate::deploy::Fault;
use crate::pipeline::Scope;
use crate::stages::{CancelPolicy, Context, Outcome, Stage};
use crate::store::is_outage;

const RETRY_DELAY: Duration = Duration::from_secs(1);
/// How often a stage is repeated because a connection to a server broke. These repeats do not
/// count against the stage's `retries`.
const MAX_RECONNECTS: u8 = 3;
/// A broken connection is counted slightly after its users see the error, so the count is read
/// after this wait.
const DISCONNECT_DETECTION_DELAY: Duration = Duration::from_millis(100);

/// Runs the stage until an attempt succeeds, no retries are left, or the stage is cancelled.
pub async fn run_stage(stage: &dyn Stage, context: &Context, log: &StageLog) -> Result<Outcome> {
    let cancelled = match stage.cancel_policy(&context.step) {
        CancelPolicy::Interruptible => context.cancelled.clone(),
        CancelPolicy::Uninterruptible | CancelPolicy::PointOfNoReturn => CancellationToken::new(),
    };
    let attempts = context.step.spec.retries + 1;
    let mut number = 1;
    loop {
        let attempt = async {
            if number > 1 {
                tokio::time::sleep(RETRY_DELAY).await;
            }
            run_with_reconnects(stage, context, log).await
        };
        let error = match cancelled.run_until_cancelled(attempt).await {
            Some(Ok(outcome)) => return Ok(outcome),
            Some(Err(error)) if is_outage(&error) => return Err(error),
            Some(Err(error)) => error,
            None => {
                abandon(stage, context, log).await;
                return Ok(Outcome::Interrupted);
            }
        };
        abandon(stage, context, log).await;
        if number >= attempts {
            return Err(error);
        }
        log.note(&format!("attempt {number} of {attempts} failed: {error:#}"));
        number += 1;
    }
}

async fn abandon(stage: &dyn Stage, context: &Context, log: &StageLog) {
    if let Err(error) = catch_panic(stage.abandon(context)).await {
        log.note(&format!("warning: cannot stop what the stage left running: {error:#}"));
    }
}

/// Makes one attempt, which starts over if it fails because a connection to a server broke.
async fn run_with_reconnects(
    stage: &dyn Stage,
    context: &Context,
    log: &StageLog,
) -> Result<Outcome> {
    let uses_servers = matches!(context.step.scope, Scope::Server | Scope::Data);
    let reconnects = if uses_servers { MAX_RECONNECTS } else { 0 };
    for _ in 0..reconnects {
        let disconnects_before = context.disconnect_count().await;
        let error = match run_with_timeout(stage, context).await {
            Err(error) if !error.is::<Fault>() => error,
            result => return result,
        };
        tokio::time::sleep(DISCONNECT_DETECTION_DELAY).await;
        if context.disconnect_count().await == disconnects_before {
            return Err(error);
        }
        log.note(&format!("a connection broke, so the stage is repeated: {error:#}"));
    }
    run_with_timeout(stage, context).await
}

async fn run_with_timeout(stage: &dyn Stage, context: &Context) -> Result<Outcome> {
    let work = catch_panic(stage.run(context));
    let Some(limit) = context.step.spec.timeout.or(stage.timeout()) else { return work.await };
    let timed_out = || Fault(format!("timed out after {limit}"));
    tokio::time::timeout(limit.0, work).await.map_err(|_| timed_out())?
}
