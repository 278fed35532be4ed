//! The interface between the engine and a stage.

use anyhow::Result;
use async_trait::async_trait;

use super::context::Context;
use crate::model::{FinalResult, Period};
use crate::pipeline::{Pipeline, Step};

/// A kind of stage, which pipelines name with `uses`.
///
/// If Cutover stops during `run`, `undo` or `tidy`, that method is called again when the run
/// resumes. So each must be safe to repeat.
#[async_trait]
pub trait Stage: Send + Sync {
    /// Does the stage's work. The future is dropped if the stage times out, if the run is
    /// cancelled, or if another stage fails after the rollout has begun.
    ///
    /// Return a [`Fault`](crate::deploy::Fault) if the commit is to blame for a failure.
    async fn run(&self, context: &Context) -> Result<Outcome>;

    /// Reverts what `run` did, when the run has failed or been cancelled.
    ///
    /// It is called for every stage that began, the last first, so `run` may have done only part
    /// of its work, or none. It is retried if it fails, and can be called again after it succeeds.
    ///
    /// It is not called once the last `drain` has begun, or if a later stage could not be undone.
    async fn undo(&self, _: &Context) -> Result<()> {
        Ok(())
    }

    /// Stops whatever an attempt has left running, after it fails, times out or is cancelled.
    async fn abandon(&self, _: &Context) -> Result<()> {
        Ok(())
    }

    /// Removes temporary files and containers when the run ends, whatever its result.
    async fn tidy(&self, _: &Context) -> Result<()> {
        Ok(())
    }

    /// Whether the stage must run again because its output is still needed, but is on another node.
    #[doc(hidden)]
    async fn is_lost(&self, _: &Context) -> Result<bool> {
        Ok(false)
    }

    /// How long an attempt may take when the pipeline sets no `timeout`.
    #[doc(hidden)]
    fn timeout(&self) -> Option<Period> {
        None
    }

    /// How the stage reacts to a cancel.
    #[doc(hidden)]
    fn cancel_policy(&self, _: &Step) -> CancelPolicy {
        CancelPolicy::Interruptible
    }
}

/// How a stage reacts to a cancel, or to the failure of another stage.
#[derive(Clone, Copy, PartialEq)]
pub enum CancelPolicy {
    /// The stage is stopped where it is.
    Interruptible,
    /// The engine waits for the stage to end.
    Uninterruptible,
    /// The engine waits for the stage to end, and undoes nothing once the stage has begun.
    PointOfNoReturn,
}

/// How a stage ended, if not with an error.
#[non_exhaustive]
pub enum Outcome {
    /// The stage has done its work.
    Done,
    /// The stage had nothing to do, for this reason. The stages that need it still run.
    Skipped(String),
    /// The stage is done when someone approves the run.
    #[doc(hidden)]
    AwaitApproval,
    /// The stage is done, and this replaces the run's plan.
    #[doc(hidden)]
    Plan(Box<Pipeline>),
    /// The stage stopped because of a cancel.
    #[doc(hidden)]
    Interrupted,
    /// The run should not go on, and ends with this result.
    #[doc(hidden)]
    End(FinalResult),
}
