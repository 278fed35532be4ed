//! The stages, one to a file, and what they are given to work with.
//!
//! A stage that was running when Cutover stopped is run again, so each must be safe to repeat.

mod approve;
mod build;
mod clone;
mod configure;
mod context;
mod drain;
mod freshness;
mod health;
mod migrate;
mod registry;
mod release;
mod run;
mod start;
mod switch;
mod upload;

use std::sync::LazyLock;

use anyhow::Result;
use async_trait::async_trait;
pub use context::Context;
pub use registry::Plugins;

use crate::model::{FinalResult, Period, Run};
use crate::pipeline::{self, Diagnostics, Pipeline, Step};

/// A kind of stage, which pipelines name with `uses`.
#[async_trait]
pub trait Stage: Send + Sync {
    /// It is run again if Cutover stops while it runs, so it must be safe to repeat. A cancel drops it.
    async fn run(&self, context: &Context) -> Result<Outcome>;

    /// Takes back what `run` did or began, when the run is not going to succeed.
    async fn undo(&self, _: &Context) -> Result<()> {
        Ok(())
    }

    /// Ends what an attempt that failed, or was cut short, has left running.
    async fn abandon(&self, _: &Context) -> Result<()> {
        Ok(())
    }

    /// Removes working files and containers when the run ends.
    async fn tidy(&self, _: &Context) -> Result<()> {
        Ok(())
    }

    /// Whether what the stage made is still wanted, but is on another node.
    #[doc(hidden)]
    async fn is_lost(&self, _: &Context) -> Result<bool> {
        Ok(false)
    }

    /// How long an attempt may take when the pipeline does not say.
    #[doc(hidden)]
    fn timeout(&self) -> Option<Period> {
        None
    }

    #[doc(hidden)]
    fn cancel_policy(&self, _: &Step) -> CancelPolicy {
        CancelPolicy::Interruptible
    }
}

/// How a stage takes a cancel, or the failure of another stage.
#[derive(Clone, Copy, PartialEq)]
pub enum CancelPolicy {
    /// A cancel stops it where it is.
    Interruptible,
    /// A cancel waits for it to end.
    Uninterruptible,
    /// As that; and once it has begun, nothing in the run is undone.
    PointOfNoReturn,
}

/// How a stage ended, if not with an error.
#[non_exhaustive]
pub enum Outcome {
    Done,
    /// There was nothing for the stage to do, and why.
    Skipped(String),
    /// The stage is done when someone approves the run.
    #[doc(hidden)]
    AwaitApproval,
    /// The stage is done, and this is the whole graph.
    #[doc(hidden)]
    Plan(Box<Pipeline>),
    /// The stage gave way to a cancel.
    #[doc(hidden)]
    Interrupted,
    /// The run is not wanted after all.
    #[doc(hidden)]
    End(FinalResult),
}

/// The graph that a run starts with.
pub fn initial_plan(run: &Run) -> Result<Pipeline> {
    static PLAIN: LazyLock<Result<Pipeline, Diagnostics>> =
        LazyLock::new(|| pipeline::built_in("container"));
    let pipeline = PLAIN.as_ref().map_err(|mistakes| anyhow::anyhow!("{mistakes}"))?.clone();
    let has_artifact = run.reuses_release() || run.request.image.is_some();
    Ok(if has_artifact { pipeline.for_ready_artifact(run.kind) } else { pipeline.root() })
}
