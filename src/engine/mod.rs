//! The queue, and the execution of stage graphs. The engine knows no particular stage.
//!
//! All state is in the database. A run that is marked as running, and that no node is working on,
//! is resumed from its journal, whether at start-up or at any other time.

mod approval_waits;
mod attempt;
mod dispatcher;
mod execution;
pub mod intake;
mod lifecycle;
mod panics;
pub mod progress;
mod reports;
mod run_log;
mod stuck;
#[cfg(test)]
mod tests;

pub use approval_waits::cancel_approval_waits;
pub use dispatcher::Engine;
pub use lifecycle::{approve, cancel};
