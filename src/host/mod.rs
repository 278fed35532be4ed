//! Access to a machine, locally or over SSH: its commands, files, sockets and Docker daemon.

mod address;
mod dialer;
mod disk;
pub mod docker;
pub mod egress;
pub mod facts;
pub mod http;
mod interface;
mod local;
mod output;
pub mod ports;
pub mod retry;
mod script;
mod ssh;
mod stdio;
pub mod test_timeouts;

pub use address::Address;
pub use dialer::Dialer;
pub use interface::{Connection, Host};
pub use local::Local;
pub use output::{Output, ProcessLog};
pub use script::script;
pub use ssh::{Ssh, UnpinnedKey};
#[cfg(test)]
pub use stdio::Input;
pub use stdio::{Chunk, Sink, collect};
