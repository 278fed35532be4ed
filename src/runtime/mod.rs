//! Where things run: instances of releases on a server, and builds and jobs on the builder.

pub mod builder;
mod container;
mod container_files;
mod image;
pub mod job;
pub mod process;
pub mod swarm;
mod systemd;
mod task;
mod usage;
pub mod volumes;

use std::time::Duration;

use anyhow::{Context, Result};
use async_trait::async_trait;
pub use container::Containers;
pub use image::ImageSettings;
use process::shell_command;
pub use systemd::Systemd;
pub use usage::Usage;

use crate::host::{Address, Output, Sink};
use crate::model::{App, Artifact, Command, Id, Release, Run, Seat, Service, Variables};

/// One copy of an app's process on a server.
#[derive(Clone, Copy)]
pub struct Instance<'a> {
    pub app: &'a App,
    pub seat: &'a Seat,
    /// On the server's loopback. A worker has none.
    pub port: Option<u16>,
}

/// A release, ready to run.
pub struct Launch<'a> {
    pub instance: Instance<'a>,
    pub release: &'a Release,
    /// Variables and secrets. The runtime adds `PORT`.
    pub env: Variables,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Running {
        /// How often it has exited and been started again.
        restarts: u64,
        /// The number of the release that it runs, where that is known.
        version: Option<u32>,
    },
    /// With how it ended, as in "exited with code 3".
    Down(String),
}

impl Condition {
    /// The number of the release that the instance runs, if that is not `release`.
    pub fn other_version(&self, release: &Release) -> Option<u32> {
        match self {
            Self::Running { version, .. } => version.filter(|version| *version != release.version),
            Self::Down(_) => None,
        }
    }
}

/// How releases run on one server. Every operation can be repeated.
#[async_trait]
pub trait Runtime: Send + Sync {
    /// Makes sure that the server has the artifact, and can run it.
    async fn receive(
        &self,
        app: &App,
        artifact: &Artifact,
        service: &Service,
        out: &dyn Output,
    ) -> Result<()>;

    /// Gives a live release's artifact to those of the server's machines that have come to lack it.
    async fn resupply(&self, _: &App, _: &Release, _: &dyn Output) -> Result<()> {
        Ok(())
    }

    /// The tags of the app's artifacts that are on the server.
    async fn artifacts(&self, app: &App) -> Result<Vec<String>>;

    async fn discard(&self, app: &App, tag: &str) -> Result<()>;

    /// Makes the release's volumes, with the data that the `live` release has in the same folders.
    /// Call it too before the live instances are stopped for good.
    async fn prepare_volumes(
        &self,
        _: &App,
        _: &Release,
        _live: Option<&Service>,
        _: &dyn Output,
    ) -> Result<()> {
        Ok(())
    }

    /// Makes the run's migration ready to start, and does not start it.
    async fn prepare_migration(
        &self,
        launch: &Launch,
        run: Id<Run>,
        command: &Command,
    ) -> Result<()>;

    /// Starts the run's migration unless that has been done, and follows it to its exit code.
    /// `None` if there is no trace of one.
    async fn join_migration(&self, run: Id<Run>, out: &dyn Output) -> Result<Option<i64>>;

    /// Ends the run's migration if it is still going, and removes what is left of it.
    async fn forget_migration(&self, run: Id<Run>) -> Result<()>;

    /// Starts the instance, after stopping whatever is in its seat. It is restarted if it exits.
    async fn start(&self, launch: &Launch) -> Result<()>;

    /// Sets whether the instances come back after a reboot.
    async fn enable(&self, app: &App, seats: &[Seat], at_boot: bool) -> Result<()>;

    async fn condition(&self, instance: Instance<'_>) -> Result<Condition>;

    /// Nothing, for an instance that is not running.
    async fn usage(&self, instance: Instance<'_>) -> Result<Usage>;

    /// The app's seats that are not empty.
    async fn seats(&self, app: &App) -> Result<Vec<Seat>>;

    /// Where the instance itself listens, with no proxy in front that would accept for it.
    async fn own_address(&self, instance: Instance<'_>) -> Result<Address>;

    /// Where a request for this very instance is sent.
    async fn dial_address(&self, instance: Instance<'_>) -> Result<Address> {
        instance.port.map(Address::loopback).context("the instance has no port")
    }

    /// The addresses by which the router knows the instances, for waiting until they have no requests.
    async fn upstreams(&self, instances: &[Instance<'_>]) -> Result<Vec<Address>> {
        Ok(instances.iter().filter_map(|instance| instance.port).map(Address::loopback).collect())
    }

    /// Sends the instance's last `lines` lines of output, and with `follow`, all that comes after.
    async fn logs(
        &self,
        instance: Instance<'_>,
        lines: u32,
        follow: bool,
        sink: &Sink,
    ) -> Result<()>;

    /// Runs a command as the instance's process runs, and returns its exit code.
    async fn exec(
        &self,
        instance: Instance<'_>,
        command: &[String],
        input: &[u8],
        sink: &Sink,
    ) -> Result<i64>;

    /// Sends the stop signal, and kills the instance if it is still there after `grace`.
    async fn stop(&self, instance: Instance<'_>, grace: Duration) -> Result<()>;

    /// Empties the seat at once.
    async fn remove(&self, instance: Instance<'_>) -> Result<()>;

    /// Removes what an app with no instances has left on the server: with `purge`, its stored data too.
    async fn erase(&self, app: &App, purge: bool) -> Result<()>;
}

fn assignments(variables: &Variables) -> Vec<String> {
    variables.iter().map(|(name, value)| format!("{name}={value}")).collect()
}
