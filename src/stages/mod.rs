//! The stages, one to a file, and what they are given to work with.
//!
//! A stage that was running when Cutover stopped is run again, so each must be safe to repeat.

mod adapters;
mod approve;
mod build;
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
pub mod log;
pub mod mask;
mod migrate;
mod observer;
mod pipeline_file;
mod platform;
mod probe;
mod run;
mod start;
mod switch;
mod target;
mod upload;

use std::collections::HashMap;
use std::sync::Arc;

pub use adapters::Adapters;
use anyhow::Result;
use async_trait::async_trait;
pub use context::Context;
pub use fleet::{Fleet, Machines};
pub use observer::Observer;
pub use pipeline_file::read_pipeline;
pub use target::{Target, each};

use crate::model::{Ending, Period, Run};
use crate::pipeline::{self, Pipeline, Step};

#[async_trait]
pub trait Stage: Send + Sync {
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

    /// How long an attempt may take when the pipeline does not say.
    fn timeout(&self) -> Option<Period> {
        None
    }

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

pub enum Outcome {
    Done,
    /// There was nothing for the stage to do, and why.
    Skipped(String),
    /// The stage is done when someone approves the run.
    AwaitApproval,
    /// The stage is done, and this is the whole graph.
    Plan(Box<Pipeline>),
    /// The stage gave way to a cancel.
    Interrupted,
    /// The run is not wanted after all.
    End(Ending),
}

/// An error that is the commit's fault, and not that of Cutover or a server.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Fault(pub String);

/// Stages by the name that `uses` gives.
pub type Registry = HashMap<&'static str, Arc<dyn Stage>>;

pub fn built_in() -> Registry {
    Registry::from([
        ("clone", Arc::new(clone::Clone) as Arc<dyn Stage>),
        ("build", Arc::new(build::Build)),
        ("upload", Arc::new(upload::Upload)),
        ("configure", Arc::new(configure::Configure)),
        ("migrate", Arc::new(migrate::Migrate)),
        ("start", Arc::new(start::Start)),
        ("health", Arc::new(health::Health)),
        ("switch", Arc::new(switch::Switch)),
        ("drain", Arc::new(drain::Drain)),
        ("run", Arc::new(run::Run)),
        ("approve", Arc::new(approve::Approve)),
    ])
}

/// The graph that a run starts with.
pub fn opening_plan(run: &Run) -> Result<Pipeline> {
    let pipeline = pipeline::built_in("container")?;
    let has_artifact = run.reuses_release() || run.request.image.is_some();
    Ok(if has_artifact { pipeline.for_ready_artifact(run.kind) } else { pipeline.root() })
}
