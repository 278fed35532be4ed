//! What a runtime does on one server, with one trait for each job.

use std::time::Duration;

use anyhow::{Context, Result};
use async_trait::async_trait;

use super::names::{Instance, ProcessName, TaskId};
use super::spec::{ProcessSpec, VolumeSpec};
use super::usage::Usage;
use crate::host::{Address, Output, Sink};
use crate::model::{App, Artifact, Release, Service};

/// Runs apps on one server. Every operation is safe to repeat.
pub trait Runtime: Artifacts + Processes + Tasks + Storage {}

impl<T: Artifacts + Processes + Tasks + Storage> Runtime for T {}

/// Keeps the artifacts of an app's releases on the server.
#[async_trait]
pub trait Artifacts: Send + Sync {
    /// Makes sure that the server has the artifact, and can run it.
    async fn receive(
        &self,
        app: &App,
        artifact: &Artifact,
        service: &Service,
        out: &dyn Output,
    ) -> Result<()>;

    /// Sends a live release's artifact to any of the server's machines that lack it. A server
    /// with one machine has nothing to do.
    async fn redistribute(&self, _: &App, _: &Release, _: &dyn Output) -> Result<()> {
        Ok(())
    }

    /// Lists the tags of the app's artifacts that are on the server.
    async fn artifacts(&self, app: &App) -> Result<Vec<String>>;

    /// Deletes one artifact from the server.
    async fn discard(&self, app: &App, tag: &str) -> Result<()>;
}

/// Runs long-running processes, which are restarted whenever they exit.
#[async_trait]
pub trait Processes: Send + Sync {
    /// Starts a process, after stopping any process of the app that has the same name.
    async fn start(&self, name: &ProcessName, spec: &ProcessSpec) -> Result<()>;

    /// Sets whether the processes start again after a reboot. A runtime that restores whatever
    /// was running has nothing to do.
    async fn set_autostart(&self, _: &App, _: &[ProcessName], _: Autostart) -> Result<()> {
        Ok(())
    }

    /// Lists the app's processes that are on the server. Tasks are not included.
    async fn processes(&self, app: &App) -> Result<Vec<ProcessName>>;

    /// Finds out whether the instance is running.
    async fn condition(&self, instance: &Instance<'_>) -> Result<Condition>;

    /// Measures the instance's CPU time and memory. Both are zero if it is not running.
    async fn usage(&self, instance: &Instance<'_>) -> Result<Usage>;

    /// The address that the instance itself listens on, behind any proxy that would accept
    /// connections for it.
    async fn own_address(&self, instance: &Instance<'_>) -> Result<Address>;

    /// The address to send a request to so that it reaches this particular instance.
    async fn dial_address(&self, instance: &Instance<'_>) -> Result<Address> {
        instance.port.map(Address::loopback).context("the instance has no port")
    }

    /// The addresses under which the router counts the instances' open requests.
    async fn upstreams(&self, instances: &[Instance<'_>]) -> Result<Vec<Address>> {
        Ok(instances.iter().filter_map(|instance| instance.port).map(Address::loopback).collect())
    }

    /// Sends the instance's output to `sink`.
    async fn logs(&self, instance: &Instance<'_>, request: LogRequest, sink: &Sink) -> Result<()>;

    /// Runs a command with the instance's user, files and variables, and returns its exit code.
    async fn exec(
        &self,
        instance: &Instance<'_>,
        command: &[String],
        input: &[u8],
        sink: &Sink,
    ) -> Result<i64>;

    /// Sends the stop signal, and kills the instance if it is still running after `grace`.
    async fn stop(&self, instance: &Instance<'_>, grace: Duration) -> Result<()>;

    /// Kills the instance and removes it. Its volumes stay.
    async fn remove(&self, instance: &Instance<'_>) -> Result<()>;
}

/// Runs one-off tasks. A task keeps running while Cutover is down, and can be joined again.
///
/// To run a task at most once, call `begin`, record that in the journal, and then call `join`.
/// After a crash, call `begin` again only if the journal has no such record.
#[async_trait]
pub trait Tasks: Send + Sync {
    /// Creates the task without starting it.
    async fn begin(&self, id: &TaskId, spec: &ProcessSpec) -> Result<()>;

    /// Starts the task unless it has started already, sends all of its output to `out`, and
    /// returns its exit code. Returns `None` if the server has no record of the task.
    async fn join(&self, id: &TaskId, out: &dyn Output) -> Result<Option<i64>>;

    /// Ends the task if it is still running, and removes it.
    async fn forget(&self, app: &App, id: &TaskId) -> Result<()>;
}

/// Manages the data that outlives an app's processes.
#[async_trait]
pub trait Storage: Send + Sync {
    /// Creates the volumes of `spec`. Each gets the data that is at the same path in `live`, the
    /// volumes of the live release. Also call this before the live instances are removed for good.
    async fn prepare_volumes(
        &self,
        _spec: &ProcessSpec,
        _live: Option<&VolumeSpec>,
        _out: &dyn Output,
    ) -> Result<()> {
        Ok(())
    }

    /// Removes what is left of an app that has no processes any more.
    async fn remove_app(&self, app: &App, data: DataPolicy) -> Result<()>;
}

/// Whether a process is running.
#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Running {
        /// How many times the process has exited and been restarted.
        restarts: u64,
        /// The version of the release that the process runs, if that is known.
        version: Option<u32>,
    },
    /// The process is not running. The text says why, as in "exited with code 3".
    Down(String),
}

impl Condition {
    /// The condition of a process that does not exist.
    pub fn missing() -> Self {
        Self::Down("is not there".into())
    }

    /// The version that the process runs, if that is not the version of `release`.
    pub fn other_version(&self, release: &Release) -> Option<u32> {
        match self {
            Self::Running { version, .. } => version.filter(|version| *version != release.version),
            Self::Down(_) => None,
        }
    }
}

/// Whether a process starts when its server boots.
#[derive(Clone, Copy, PartialEq)]
pub enum Autostart {
    Enabled,
    Disabled,
}

/// What happens to an app's volumes and storage folder when the app is removed.
#[derive(Clone, Copy, PartialEq)]
pub enum DataPolicy {
    Keep,
    Purge,
}

/// Which part of a process's output to read.
#[derive(Clone, Copy)]
pub struct LogRequest {
    /// How many of the last lines to start with.
    pub lines: u32,
    /// Whether to go on with new output as it is written.
    pub follow: bool,
}
