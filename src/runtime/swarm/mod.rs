//! The Swarm runtime. In each slot, the web process is a service on an overlay network, and so is
//! each worker. A standalone process is a service with one replica.
//!
//! Swarm places a service's tasks, restarts them and chooses which to stop. So a process name does
//! not stand for a particular Swarm task: a service has as many replicas as its label lists names.
//!
//! Cutover's own one-off tasks are not Swarm tasks. They run as containers on the manager.

mod artifacts;
mod cluster;
pub mod members;
mod processes;
mod service_spec;
mod services;
mod task_status;
mod tasks;
mod volumes;

pub use cluster::{Swarm, SwarmDependencies};
