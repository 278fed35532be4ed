//! The stages, one to a file, and what they are given to work with.
//!
//! A stage that was running when Cutover stopped is run again, so each must be safe to repeat.

mod adapters;
mod approve;
mod build;
mod build_args;
mod canary;
mod clone;
mod configure;
mod context;
mod crew;
mod drain;
pub mod facts;
mod fleet;
mod freshness;
mod health;
mod image_notes;
pub mod log;
pub mod mask;
mod migrate;
mod observer;
mod parts;
mod pipeline_file;
mod platform;
pub mod probe;
mod readiness;
mod release;
mod run;
mod start;
mod steady;
mod switch;
mod target;
mod upload;
pub mod visit;

use std::sync::LazyLock;

pub use adapters::{ARRANGING, Adapters, LEADERSHIP, OwnAddress};
use anyhow::Result;
use async_trait::async_trait;
pub use context::Context;
pub use crew::Crew;
pub use fleet::{Fleet, Machines};
pub use observer::Observer;
pub use parts::Parts;
pub use pipeline_file::read_pipeline;
pub use steady::Steady;
pub use target::{Target, each};

use crate::model::{Ending, Period, Run};
use crate::pipeline::{self, Mistakes, Pipeline, Step};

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
    fn nature(&self, _: &Step) -> Nature {
        Nature::Interruptible
    }
}

/// How a stage takes a cancel, or the failure of another stage.
#[derive(Clone, Copy, PartialEq)]
pub enum Nature {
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
    End(Ending),
}

/// An error that is the commit's fault, and not that of Cutover or a server.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Fault(pub String);

/// The graph that a run starts with.
pub fn opening_plan(run: &Run) -> Result<Pipeline> {
    static PLAIN: LazyLock<Result<Pipeline, Mistakes>> =
        LazyLock::new(|| pipeline::built_in("container"));
    let pipeline = PLAIN.as_ref().map_err(|mistakes| anyhow::anyhow!("{mistakes}"))?.clone();
    let has_artifact = run.reuses_release() || run.request.image.is_some();
    Ok(if has_artifact { pipeline.for_ready_artifact(run.kind) } else { pipeline.root() })
}
