//! Where things run: instances of releases on a server, and builds and jobs on the builder.

pub mod builder;
mod container;
pub mod job;
mod task;

use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
pub use container::Containers;

use crate::host::Output;
use crate::model::{App, Artifact, Id, Release, Run, Script, Slot, Variables};

/// One copy of an app on a server.
#[derive(Clone, Copy)]
pub struct Instance<'a> {
    pub app: &'a App,
    pub slot: Slot,
    /// On the server's loopback.
    pub port: u16,
}

/// A release, ready to run.
pub struct Launch<'a> {
    pub instance: Instance<'a>,
    pub release: &'a Release,
    /// Variables and secrets. The runtime adds `PORT`.
    pub env: Variables,
}

/// How releases run on one server. Every operation can be repeated.
#[async_trait]
pub trait Runtime: Send + Sync {
    /// Makes sure that the server has the artifact.
    async fn receive(&self, artifact: &Artifact, out: &dyn Output) -> Result<()>;

    /// Begins the run's migration.
    async fn begin_migration(&self, launch: &Launch, run: Id<Run>, script: &Script) -> Result<()>;

    /// Follows the run's migration to its exit code. `None` if there is no trace of one.
    async fn join_migration(&self, run: Id<Run>, out: &dyn Output) -> Result<Option<i64>>;

    /// Ends the run's migration if it is still going, and removes what is left of it.
    async fn forget_migration(&self, run: Id<Run>) -> Result<()>;

    /// Starts the instance, in place of whatever is in its slot. It is restarted if it exits.
    async fn start(&self, launch: &Launch) -> Result<()>;

    /// How the instance ended, if it has done so since it was started.
    async fn exit(&self, instance: Instance<'_>) -> Result<Option<String>>;

    async fn last_output(&self, instance: Instance<'_>, lines: usize) -> String;

    async fn restart(&self, instance: Instance<'_>) -> Result<()>;

    /// Sends SIGTERM, and kills the instance if it is still there after `grace`.
    async fn stop(&self, instance: Instance<'_>, grace: Duration) -> Result<()>;

    /// Empties the slot at once.
    async fn remove(&self, instance: Instance<'_>) -> Result<()>;
}

fn assignments(variables: &Variables) -> Vec<String> {
    variables.iter().map(|(name, value)| format!("{name}={value}")).collect()
}
