//! Jobs, which run a repository's own commands in a container with no host mount and no Docker
//! socket.

mod cleanup;
mod network;
mod run;
mod services;
mod workspace;

pub use cleanup::{list, remove};
pub use run::Job;
