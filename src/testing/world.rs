//! The state of the in-memory servers, and fault injection.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use anyhow::{Result, bail};
use tokio::sync::{mpsc, oneshot};

use crate::model::{Id, Run, Seat};
use crate::router::Route;
use crate::runtime::{ProcessName, TaskId};

/// What a test makes happen at a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum InjectedFault {
    /// The operation returns an error.
    Fail,
    /// The run is cancelled, and the operation continues.
    Cancel,
    /// The Cutover process ends.
    Crash,
}

/// An instance that crashes over and over.
#[derive(Clone)]
pub struct CrashingInstance {
    /// Its seat, such as `green` or `green.jobs`.
    pub seat: &'static str,
    pub output: &'static str,
    /// How long its server takes to answer a question about it.
    pub response_time: Duration,
    pub restarts: u64,
}

/// Everything that is outside Cutover, and so survives a crash. Apps are identified by name.
#[derive(Clone, Default)]
pub struct World {
    /// The port and version of each running instance.
    pub instances: HashMap<(String, Seat), (u16, u32)>,
    /// The value of `SECRET` that each instance was started with.
    pub secrets: HashMap<(String, Seat), Option<String>>,
    /// The versions that were running when another instance was started in their place.
    pub replaced: Vec<u32>,
    /// The version whose instances answer 500.
    pub unhealthy_version: Option<u32>,
    /// The instance that exits and is restarted between any two inspections.
    pub crashing_instance: Option<CrashingInstance>,
    /// The router's next counts of open requests, each with how long it takes. Then it counts 0.
    pub open_request_counts: VecDeque<(u64, Duration)>,
    /// The instances that start at boot.
    pub enabled: HashSet<(String, Seat)>,
    /// Each app's route, and the latest fence that the route was written with.
    pub routes: HashMap<String, (Route, Option<u64>)>,
    /// How many route writes were rejected because their fence was out of date.
    pub fenced_switches: usize,
    /// The app and the run, recorded at each start and end of a stage.
    pub visits: Vec<(String, Id<Run>)>,
    /// The tags of the artifacts that have been uploaded.
    pub artifacts: HashSet<String>,
    /// The image of each running process outside the slots.
    pub standalone: HashMap<(String, ProcessName), String>,
    /// The tasks that have been begun, and whether each has started.
    pub tasks: HashMap<TaskId, bool>,
    pub tasks_started: usize,
    /// The checkpoints at which a route led to a port that no instance was listening on.
    pub outages: Vec<String>,
    /// The checkpoints that have been passed, as `stage/event`.
    pub checkpoints: Vec<String>,
    /// The faults that are still to be injected, by checkpoint. Each one fires once.
    pub faults: Vec<(String, InjectedFault)>,
    /// The stage that is executing, which is the first half of a checkpoint's name.
    pub(super) stage: String,
}

impl World {
    /// The version of the first instance that the route of `app` leads to.
    pub fn routed_version(&self, app: &str) -> Option<u32> {
        let routed_port = self.routes.get(app)?.0.ports().next()?;
        let (_, version) = self.instances.values().find(|(port, _)| *port == routed_port)?;
        Some(*version)
    }

    fn routes_to_a_closed_port(&self) -> bool {
        let mut routed = self.routes.values().flat_map(|(route, _)| route.ports());
        routed.any(|port| self.instances.values().all(|(used, _)| *used != port))
    }

    /// Records that the current stage has reached `event`, and takes the fault that is due there.
    fn record_checkpoint(&mut self, event: &str) -> Option<InjectedFault> {
        let checkpoint = format!("{}/{event}", self.stage);
        if self.routes_to_a_closed_port() {
            self.outages.push(checkpoint.clone());
        }
        self.checkpoints.push(checkpoint.clone());
        let due = self.faults.iter().position(|(at, _)| *at == checkpoint)?;
        Some(self.faults.remove(due).1)
    }
}

/// One Cutover process's access to the [`World`].
#[derive(Clone)]
pub struct Fake {
    pub world: Arc<Mutex<World>>,
    /// Asks the test to carry out a cancel or a crash. The test replies once it has cancelled.
    pub fault_requests: mpsc::UnboundedSender<(InjectedFault, oneshot::Sender<()>)>,
    /// Called at each checkpoint, with the fault that is about to be injected there.
    pub on_checkpoint: Arc<dyn Fn(Option<InjectedFault>) + Send + Sync>,
    /// The pipeline file that the fake `clone` stage compiles.
    pub pipeline: String,
    /// The images on this process's own builder.
    pub built: Arc<Mutex<HashSet<String>>>,
    /// Called with `upload` or `switch` before that operation takes effect. If it returns `false`,
    /// the operation hangs forever.
    pub may_proceed: Arc<dyn Fn(&str) -> bool + Send + Sync>,
}

impl Fake {
    pub fn new(world: Arc<Mutex<World>>) -> Self {
        Self {
            world,
            fault_requests: mpsc::unbounded_channel().0,
            on_checkpoint: Arc::new(|_| {}),
            pipeline: String::new(),
            built: Arc::default(),
            may_proceed: Arc::new(|_| true),
        }
    }

    pub(super) fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock().unwrap()
    }

    /// Passes the checkpoint `event` of the current stage, and injects the fault that is due there.
    pub(super) async fn checkpoint(&self, event: &str) -> Result<()> {
        let fault = self.world().record_checkpoint(event);
        (self.on_checkpoint)(fault);
        match fault {
            Some(InjectedFault::Fail) => bail!("injected failure at {event}"),
            Some(fault) => {
                let (done, reply) = oneshot::channel();
                self.fault_requests.send((fault, done))?;
                if reply.await.is_err() {
                    std::future::pending::<()>().await;
                }
            }
            None => {}
        }
        Ok(())
    }

    /// Changes the world, and then passes the checkpoint `event`.
    pub(super) async fn change(&self, event: &str, change: impl FnOnce(&mut World)) -> Result<()> {
        change(&mut self.world());
        self.checkpoint(event).await
    }

    /// Hangs forever unless the test lets `operation` proceed.
    pub(super) async fn wait_until_allowed(&self, operation: &str) {
        if !(self.may_proceed)(operation) {
            std::future::pending::<()>().await;
        }
    }
}
