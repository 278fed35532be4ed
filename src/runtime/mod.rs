//! Where things run: an app's processes and tasks on a server, and builds and jobs on the builder.
//!
//! `traits.rs` says what a runtime does. `container`, `systemd` and `swarm` implement it.

pub mod builder;
mod container;
mod container_files;
mod container_io;
mod entrypoint;
mod image;
pub mod job;
mod labels;
mod names;
pub mod shell;
mod spec;
pub mod swarm;
mod systemd;
mod traits;
mod usage;
pub mod volumes;

pub use container::Containers;
pub use image::ImageSettings;
pub use names::{Instance, ProcessName, TaskId};
pub use spec::{ProcessSpec, VolumeSpec};
pub use systemd::Systemd;
#[cfg(test)]
pub use traits::{Artifacts, Processes, Storage, Tasks};
pub use traits::{Autostart, Condition, DataPolicy, LogRequest, Runtime};
pub use usage::Usage;
