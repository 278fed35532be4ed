//! Cutover: `git push`, and the new version is live with no request lost.
//!
//! As a library, it lets you extend the `cutover` program. [`Cutover`] builds the program,
//! an [`Extension`] adds to it, and [`Client`] drives one that is running.
//!
//! ```no_run
//! fn main() -> std::process::ExitCode {
//!     cutover::Cutover::new().name("shipyard").main()
//! }
//! ```

#![warn(missing_docs)]

mod cli;
mod control;
mod deploy;
mod engine;
mod forge;
mod host;
mod install;
mod model;
mod pipeline;
mod router;
mod runner;
mod runtime;
mod source;
mod stages;
mod store;
mod strategy;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
mod web;
mod workers;

pub use anyhow::{Error, Result};
pub use async_trait::async_trait;
pub use deploy::Fault;
pub use deploy::probe::{Answer, HealthCheck, Probe};
pub use model::Seat;
pub use runner::{
    Client, Command, Cutover, Extension, Invocation, Registry, ReleaseSummary, RunSummary,
};
pub use stages::{Context as StageContext, Outcome, Stage};
pub use store::{Database, Migration};
pub use strategy::{Change, Strategy, Wave};
pub use workers::{Worker, WorkerContext};
