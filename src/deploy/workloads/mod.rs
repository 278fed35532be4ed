//! What should be running for an app: its long-running processes and its one-off tasks.
//!
//! Each kind of process or task is one file here, with one line in `registry.rs`. The reconciler,
//! the health checks, telemetry and app removal all work from [`DesiredState`], so they cover a
//! new kind without being changed.

mod desired_state;
mod kind;
mod registry;

pub mod migration;
mod replicas;
#[cfg(test)]
pub mod test_cache;
#[cfg(test)]
pub mod test_dump;

pub use desired_state::DesiredState;
pub use kind::{Process, Task};
