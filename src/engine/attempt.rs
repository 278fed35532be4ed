//! One stage from its start to its end: its timeout, its retries, and a cancel.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::panics::caught;
use super::run_log::StageLog;
use crate::deploy::Fault;
use crate::pipeline::Scope;
use crate::stages::{CancelPolicy, Context, Outcome, Stage};

const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// How often a stage is repeated, at no cost to its retries, because a connection to a server broke.
const MOST_RECONNECTS: u8 = 3;
/// A broken connection is counted a moment after those who were using it have noticed.
const BREAK_DELAY: Duration = Duration::from_millis(100);

pub enum End {
    Finished(Outcome),
    Failed(anyhow::Error),
}

pub async fn perform(stage: Arc<dyn Stage>, context: Context, log: Arc<StageLog>) -> End {
    let interruptible = stage.cancel_policy(&context.step) == CancelPolicy::Interruptible;
    let cancelled =
        if interruptible { context.cancelled.clone() } else { CancellationToken::new() };
    let (attempts, mut number) = (context.step.spec.retries + 1, 1);
    loop {
        let attempt = async {
            if number > 1 {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            over_breaks(&*stage, &context, &log).await
        };
        let error = match cancelled.run_until_cancelled(attempt).await {
            Some(Ok(outcome)) => return End::Finished(outcome),
            Some(Err(error)) if crate::store::is_outage(&error) => return End::Failed(error),
            Some(Err(error)) => Some(error),
            None => None,
        };
        if let Err(error) = caught(stage.abandon(&context)).await {
            log.conclude(&format!("warning: cannot end what it began: {error:#}"));
        }
        match error {
            Some(error) if number < attempts => {
                log.conclude(&format!("attempt {number} of {attempts} failed: {error:#}"))
            }
            Some(error) => return End::Failed(error),
            None => return End::Finished(Outcome::Interrupted),
        }
        number += 1;
    }
}

async fn over_breaks(
    stage: &dyn Stage,
    context: &Context,
    log: &StageLog,
) -> anyhow::Result<Outcome> {
    let touches_servers = matches!(context.step.scope, Scope::Server | Scope::Data);
    for _ in (0..MOST_RECONNECTS).filter(|_| touches_servers) {
        let breaks = context.breaks().await;
        match once(stage, context).await {
            Err(error) if !error.is::<Fault>() => {
                tokio::time::sleep(BREAK_DELAY).await;
                if context.breaks().await == breaks {
                    return Err(error);
                }
                log.conclude(&format!("a connection broke, so the stage is repeated: {error:#}"));
            }
            ended => return ended,
        }
    }
    once(stage, context).await
}

async fn once(stage: &dyn Stage, context: &Context) -> anyhow::Result<Outcome> {
    let work = caught(stage.run(context));
    let Some(limit) = context.step.spec.timeout.or(stage.timeout()) else { return work.await };
    let timed_out = || Fault(format!("timed out after {limit}"));
    tokio::time::timeout(limit.0, work).await.map_err(|_| timed_out())?
}
