//! The [`Router`] trait, and the types in its signatures.

use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;

use super::route::Route;
use super::site::Site;
use crate::host::{Address, Output};
use crate::model::Slot;

/// The reverse proxy of one server.
#[async_trait]
pub trait Router: Send + Sync {
    /// Makes the router serve exactly `sites`. If it already does, nothing is changed or logged.
    async fn sync_config(&self, sites: &[Site], out: &dyn Output) -> Result<Switching>;

    /// Whether the router is up and reads route files, so that a switch needs no
    /// [`Self::sync_config`].
    async fn reads_route_files(&self) -> bool;

    /// Writes the app's route file. Fails if the file has been written with a later `fence`.
    async fn write_route(&self, app: &str, route: &Route, fence: Option<u64>) -> Result<()>;

    /// Deletes the route file and related files of an app that has been removed.
    async fn remove_app_files(&self, app: &str) -> Result<()>;

    /// Asks the running router where it sends the app's requests.
    async fn current_route(&self, app: &str) -> Result<Route>;

    /// Counts the open requests to these instances, including WebSockets.
    async fn in_flight(&self, instances: &[Address]) -> Result<u64>;

    /// Tells the router which port a slot's instances listen on. The router needs this only if it
    /// finds instances by name.
    async fn set_upstream_port(&self, app: &str, slot: Slot, port: u16) -> Result<()>;

    /// Returns the requests that were logged after `offset`, and advances `offset` past them.
    /// Pass `None` to start at the current end of the log.
    async fn read_request_log(&self, offset: &mut Option<u64>) -> Result<Vec<LoggedRequest>>;

    /// Makes the router load its configuration again, which can drop requests.
    async fn reload(&self) -> Result<()>;

    /// Stops and removes a managed Caddy, or removes Cutover's routes from an external one.
    async fn uninstall(&self, certificates: Certificates) -> Result<()>;
}

/// How a new route takes effect on a server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Switching {
    /// Caddy reads the route files itself, so writing one is enough.
    ByFile,
    /// Caddy cannot read the route files, so [`Router::sync_config`] copies their content into
    /// its configuration and reloads it.
    ByReload,
}

/// What happens to a managed Caddy's certificates when it is uninstalled.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Certificates {
    Keep,
    Delete,
}

/// One entry of the request log.
pub struct LoggedRequest {
    /// The port in the app's route that the request was sent to.
    pub port: u16,
    pub status: u16,
    pub duration: Duration,
    /// How many requests this entry represents. It is more than 1 when the log is sampled.
    pub weight: u64,
}
