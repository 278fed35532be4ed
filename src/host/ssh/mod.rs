//! A machine over SSH. One connection carries its commands, its files and tunnels to its sockets.

mod algorithms;
mod backoff;
mod client;
mod errors;
mod exec;
mod host;
mod login;
mod shell;
mod tunnel;

pub use errors::UnpinnedKey;
pub use host::Ssh;
