//! The one list of what should be running for an app.

use anyhow::{Context, Result};

use super::kind::{AppSnapshot, Process, ProcessKind, Task};
use super::registry::{PROCESS_KINDS, TASK_KINDS};
use crate::deploy::app_server::AppServer;
use crate::deploy::concurrent::each;
use crate::deploy::services::Services;
use crate::model::{App, RuntimeKind, Seat, Server};
use crate::runtime::{Condition, ProcessName, ProcessSpec, Runtime};
use crate::store::Store;

/// The processes of every kind that an app should have on its servers, according to the database.
#[derive(Clone)]
pub struct DesiredState {
    pub snapshot: AppSnapshot,
    pub processes: Vec<Process>,
}

impl DesiredState {
    /// Asks each kind of process what the app should have. No server is contacted.
    pub async fn load(store: &Store, app: App) -> Result<Self> {
        let release = store.read().live_release(&app).await?;
        let servers = store.read().servers_of(app.entity.id).await?;
        let snapshot = AppSnapshot { app, release, servers };
        let mut processes = Vec::new();
        for kind in PROCESS_KINDS {
            processes.extend(kind.desired(store, &snapshot).await?);
        }
        Ok(Self { snapshot, processes })
    }

    /// A state in which the app should have no processes.
    pub fn empty(app: App) -> Self {
        let snapshot = AppSnapshot { app, release: None, servers: Vec::new() };
        Self { snapshot, processes: Vec::new() }
    }

    /// Asks each kind of task which tasks the app may have on its servers.
    pub async fn outstanding_tasks(&self, store: &Store) -> Result<Vec<Task>> {
        let mut tasks = Vec::new();
        for kind in TASK_KINDS {
            tasks.extend(kind.outstanding(store, &self.snapshot).await?);
        }
        Ok(tasks)
    }

    /// Returns the app on each of its servers.
    pub fn app_servers<'a>(&'a self, services: &'a Services) -> Result<Vec<AppServer<'a>>> {
        let AppSnapshot { app, servers, .. } = &self.snapshot;
        let connect = |(server, placement)| AppServer::new(services, app, server, placement);
        servers.iter().cloned().map(connect).collect()
    }

    /// The processes that should be running on one server.
    pub fn processes_on(&self, server: &Server) -> Vec<&Process> {
        self.processes.iter().filter(|process| process.server == server.entity.id).collect()
    }

    /// The replicas that should be running on one server. A stopped app has none.
    pub fn seats_on(&self, server: &Server) -> Vec<Seat> {
        let processes = self.processes_on(server);
        processes.iter().filter_map(|process| process.name.seat()).cloned().collect()
    }

    /// The runtimes that the app uses on one server, starting with that of its live release.
    pub fn runtimes_on(&self, server: &Server) -> Vec<RuntimeKind> {
        let mut runtimes = Vec::from_iter(self.live_runtime());
        for process in self.processes_on(server) {
            if !runtimes.contains(&process.runtime) {
                runtimes.push(process.runtime);
            }
        }
        runtimes
    }

    fn live_runtime(&self) -> Option<RuntimeKind> {
        self.snapshot.release.as_ref().map(|release| release.service.runtime)
    }

    /// Finds the processes on a server that should not be there.
    ///
    /// It looks only in [`Self::runtimes_on`], because the server may not have the others. It
    /// ignores kinds that this version of Cutover does not know.
    pub async fn strays(&self, app_server: &AppServer<'_>) -> Result<Vec<Process>> {
        let mut strays = Vec::<Process>::new();
        for runtime in self.runtimes_on(&app_server.server) {
            for name in self.strays_in(app_server, runtime).await? {
                if strays.iter().all(|stray| stray.name != name) {
                    strays.push(Process { server: app_server.server.entity.id, runtime, name });
                }
            }
        }
        Ok(strays)
    }

    /// Finds the processes in one runtime of a server that should not be there.
    pub async fn strays_in(
        &self,
        app_server: &AppServer<'_>,
        runtime: RuntimeKind,
    ) -> Result<Vec<ProcessName>> {
        let desired = self.processes_on(&app_server.server);
        let mut names = app_server.runtime(runtime).await?.processes(app_server.app).await?;
        // Only names are compared, because on a Swarm two kinds of runtime are the same.
        names.retain(|name| {
            desired.iter().all(|process| process.name != *name)
                && kind_of(name).is_ok_and(|kind| !kind.tolerates(&self.snapshot, name))
        });
        Ok(names)
    }

    /// Starts desired processes concurrently, replacing any that have the same names.
    pub async fn start(
        &self,
        app_server: &AppServer<'_>,
        runtime: &dyn Runtime,
        names: &[ProcessName],
    ) -> Result<()> {
        let start = async |name: &ProcessName| {
            let spec = kind_of(name)?.spec(app_server, &self.snapshot, name).await?;
            runtime.start(name, &spec).await
        };
        each(names, start).await?;
        Ok(())
    }

    /// Runs the health check of a desired process that is running. Returns what it found.
    pub async fn check(
        &self,
        app_server: &AppServer<'_>,
        name: &ProcessName,
        condition: &Condition,
    ) -> Result<String, String> {
        let kind = kind_of(name).map_err(|error| error.to_string())?;
        kind.check(app_server, &self.snapshot, name, condition).await
    }

    /// Stops a process without draining it, and removes it. Its volumes stay.
    pub async fn stop(
        &self,
        app_server: &AppServer<'_>,
        runtime: &dyn Runtime,
        name: &ProcessName,
    ) -> Result<()> {
        let timeout = match kind_of(name) {
            Ok(kind) => kind.stop_timeout(&self.snapshot),
            Err(_) => ProcessSpec::DEFAULT_STOP_TIMEOUT,
        };
        let instance = app_server.instance(name.clone());
        runtime.stop(&instance, timeout).await?;
        runtime.remove(&instance).await
    }
}

fn kind_of(name: &ProcessName) -> Result<&'static dyn ProcessKind> {
    let kind = PROCESS_KINDS.iter().copied().find(|kind| kind.name() == name.kind());
    kind.with_context(|| format!("{name} is of a kind of process that this program does not have"))
}
