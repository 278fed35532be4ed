//! The systemd runtime, in which each process and each task is a sandboxed unit that runs as the
//! app's own user.
//!
//! All work is done by short shell scripts, which get everything that varies as arguments.

mod artifacts;
mod layout;
mod processes;
mod runtime;
mod tarball;
mod tasks;

pub use runtime::Systemd;
