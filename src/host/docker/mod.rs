//! A client for a host's Docker daemon, with the operations that several modules need.

mod archive;
mod blobs;
mod builder;
mod client;
mod containers;
mod credentials;
mod defaults;
mod errors;
mod images;
mod loopback_registry;
mod origin;
mod probe;
mod progress;
mod registry;
mod transfer;
mod volumes;

pub use builder::{Builder, Connector};
pub use client::{Docker, OWNER_LABEL};
pub use containers::{exit_code, restart_unless_stopped};
pub use credentials::RegistryCredentials;
pub use errors::{DaemonError, api_error, optional};
pub use progress::UploadProgress;
