//! Cutover: `git push`, and the new version is live with no request lost.
//!
//! `docs/architecture.md` has a map of the modules, and the rule for what may import what.

mod cli;
mod control;
mod engine;
mod forge;
mod host;
mod model;
mod pipeline;
mod router;
mod runtime;
mod serve;
mod source;
mod stages;
mod store;
mod strategy;
mod web;
mod workers;

use std::process::ExitCode;

/// Runs the `cutover` command line. Call it from `main`, before any thread is started.
pub fn main() -> ExitCode {
    cli::main(serve::serve)
}
