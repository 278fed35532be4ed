//! The built-in stages, one to a file or folder.
//!
//! Each declares its properties in its own `KIND`, and has one line in `registry.rs`.

mod context;
mod registry;
mod stage;

mod approve;
mod build;
mod clone;
mod configure;
mod drain;
mod health;
mod migrate;
mod run;
mod start;
mod switch;
mod upload;

pub use context::Context;
use context::CurrentWave;
#[cfg(test)]
pub use registry::built_in_names;
pub use registry::{Stages, initial_plan};
pub use stage::{CancelPolicy, Outcome, Stage};
pub use switch::KIND as SWITCH;
