//! The traits that a kind of process and a kind of task implement.

use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;

use crate::deploy::app_server::AppServer;
use crate::model::{App, Id, Placement, Release, RuntimeKind, Server};
use crate::runtime::{Condition, ProcessName, ProcessSpec, TaskId};
use crate::store::Store;

/// The records of one app that every kind needs.
#[derive(Clone)]
pub struct AppSnapshot {
    pub app: App,
    /// The live release. A stopped app has one too, but an app that was never deployed does not.
    pub release: Option<Release>,
    pub servers: Vec<(Server, Placement)>,
}

/// One long-running process of an app, and where it runs.
#[derive(Clone, PartialEq)]
pub struct Process {
    pub server: Id<Server>,
    pub runtime: RuntimeKind,
    pub name: ProcessName,
}

/// One task of an app, and where it runs.
#[derive(Clone)]
pub struct Task {
    pub server: Id<Server>,
    pub runtime: RuntimeKind,
    pub id: TaskId,
}

/// A kind of long-running process that Cutover keeps running.
#[async_trait]
pub trait ProcessKind: Sync {
    /// The [`ProcessName::kind`] of its processes. It ends up in the names of containers, units
    /// and volumes, so it cannot change once it has been released.
    fn name(&self) -> &'static str;

    /// Lists the processes of this kind that the app should have now. The background workers call
    /// this every few seconds, so it must not contact a server.
    async fn desired(&self, store: &Store, snapshot: &AppSnapshot) -> Result<Vec<Process>>;

    /// Describes how to start one of the desired processes. This is the place to read secrets.
    async fn spec(
        &self,
        app_server: &AppServer<'_>,
        snapshot: &AppSnapshot,
        name: &ProcessName,
    ) -> Result<ProcessSpec>;

    /// Checks the health of a process that is running. Returns what it found either way.
    async fn check(
        &self,
        _app_server: &AppServer<'_>,
        _snapshot: &AppSnapshot,
        _name: &ProcessName,
        _condition: &Condition,
    ) -> Result<String, String> {
        Ok("it is running".into())
    }

    /// Whether a process that is not desired may keep running. If not, it is stopped as a stray.
    fn tolerates(&self, _snapshot: &AppSnapshot, _name: &ProcessName) -> bool {
        false
    }

    /// How long a process gets to exit when it is stopped as a stray, or with its app.
    fn stop_timeout(&self, _snapshot: &AppSnapshot) -> Duration {
        ProcessSpec::DEFAULT_STOP_TIMEOUT
    }
}

/// A kind of one-off task.
///
/// Whoever needs a task begins, joins and forgets it through the runtime. A runtime cannot list
/// tasks, so each kind says which ones it may have left on the servers.
#[async_trait]
pub trait TaskKind: Sync {
    /// Lists the app's tasks of this kind that may have been begun and not yet forgotten.
    async fn outstanding(&self, store: &Store, snapshot: &AppSnapshot) -> Result<Vec<Task>>;
}
