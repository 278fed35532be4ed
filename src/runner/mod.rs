//! Assembles the program from all the other modules, and defines the API for extending it.

mod client;
#[cfg(test)]
mod cluster_test;
mod extension;
mod json_log;
mod loaded;
mod maintenance;
mod memory;
mod migrate;
mod node;
mod program;
mod serve;

pub use client::{Client, ReleaseSummary, RunSummary};
pub use extension::{Command, Extension, Invocation, Registry};
pub use program::Cutover;
