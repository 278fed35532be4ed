//! The `service:` settings: how a release runs.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Command, Period, Seat, Slot, StopSignal};

/// How the app runs. Each release records these settings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Service {
    /// What runs the app's processes. The pipeline that is extended sets this.
    pub runtime: RuntimeKind,
    /// The platform whose variables the app needs. The pipeline that is extended sets this.
    pub platform: Option<Platform>,
    /// Whether the app has a web process. Set it to `false` for an app that has only workers, and
    /// so no port and no domain.
    pub web: bool,
    /// Containers: the port that the app listens on. Default: from the image's EXPOSE, or 8080.
    #[schemars(range(min = 1))]
    pub port: Option<u16>,
    /// systemd: the folder that is extracted from the built image.
    #[schemars(extend("format" = "absolute-path"))]
    pub artifact: Option<String>,
    /// The command to run. With systemd it runs inside the artifact. In a container it replaces the
    /// image's own command.
    pub command: Option<Command>,
    /// Containers: run `command`, `migrate` and the workers through the image's ENTRYPOINT.
    pub keep_entrypoint: Option<bool>,
    pub health: Health,
    /// A command to run once in the new release, while the old release is still serving.
    pub migrate: Option<Command>,
    /// How traffic moves to a new release.
    #[schemars(extend("examples" = ["blue-green", "rolling", "canary", "recreate"]))]
    pub strategy: String,
    /// The number of web instances on each server.
    #[schemars(range(min = 1, max = 32))]
    pub replicas: u16,
    /// Swarm: constraints on the nodes that tasks may run on, such as `node.labels.tier == web`.
    pub constraints: Vec<String>,
    /// How many instances `rolling` replaces at once.
    #[schemars(range(min = 1, max = 32))]
    pub batch: u16,
    pub canary: Canary,
    /// How long the old version's requests have to finish, and then how long it has to exit after
    /// SIGTERM.
    pub drain: Period,
    /// How long after the switch Cutover rolls back automatically if the new version crashes or
    /// exceeds the `canary` limits.
    pub watch: Option<Period>,
    /// Keep the old version running, so that a rollback is only a switch. Give a duration, or
    /// `true` for until the next deploy.
    pub keep_warm: Option<KeepWarm>,
    /// Extra processes that run from the same release and have no port.
    #[schemars(extend("propertyNames" = {"format": "word"}))]
    pub workers: BTreeMap<String, WorkerProcess>,
    /// Containers: named volumes, and where each is mounted. Their data is kept across releases.
    #[schemars(extend(
        "propertyNames" = {"format": "word"},
        "additionalProperties" = {"type": "string", "format": "absolute-path"}
    ))]
    pub volumes: BTreeMap<String, String>,
    /// Containers: folders that the image declares with VOLUME, and whose data need not be kept.
    #[schemars(extend("items" = {"type": "string", "format": "absolute-path"}))]
    pub ephemeral: Vec<String>,
    /// The memory limit of each instance, such as 512M or 2G.
    pub memory: Option<Size>,
    /// The CPU limit of each instance, in cores.
    #[schemars(range(min = 0.01, max = 1024))]
    pub cpus: Option<f64>,
    /// Run the app under Docker's init, which forwards signals. Turn this off if the app must be
    /// PID 1.
    pub init: bool,
}

impl Default for Service {
    fn default() -> Self {
        Self {
            runtime: RuntimeKind::Container,
            platform: None,
            web: true,
            port: None,
            artifact: None,
            command: None,
            keep_entrypoint: None,
            health: Health::default(),
            migrate: None,
            strategy: "blue-green".into(),
            replicas: 1,
            constraints: Vec::new(),
            batch: 1,
            canary: Canary::default(),
            drain: Period::seconds(15),
            watch: None,
            keep_warm: None,
            workers: BTreeMap::new(),
            volumes: BTreeMap::new(),
            ephemeral: Vec::new(),
            memory: None,
            cpus: None,
            init: true,
        }
    }
}

impl Service {
    /// Returns every instance that the service has in `slot`: the web replicas first, then the
    /// workers.
    pub fn seats(&self, slot: Slot) -> Vec<Seat> {
        let workers = self.workers.iter().map(|(name, worker)| (Some(name), worker.replicas));
        let seats = |(worker, count): (Option<&String>, u16)| {
            (0..count)
                .map(|replica| Seat { slot, worker: worker.cloned(), replica })
                .collect::<Vec<_>>()
        };
        [(None, self.web_replicas())].into_iter().chain(workers).flat_map(seats).collect()
    }

    pub fn web_replicas(&self) -> u16 {
        if self.web { self.replicas } else { 0 }
    }

    pub fn keeps_entrypoint(&self) -> bool {
        self.keep_entrypoint == Some(true)
    }

    /// Returns every command that replaces the image's own.
    pub fn commands(&self) -> impl Iterator<Item = &Command> {
        let workers = self.workers.values().map(|worker| &worker.command);
        self.command.iter().chain(&self.migrate).chain(workers)
    }

    /// Returns the stop signal that is configured for the instance, which overrides its image's.
    pub fn stop_signal_of(&self, seat: &Seat) -> Option<StopSignal> {
        self.workers.get(seat.worker.as_ref()?)?.stop_signal
    }

    pub fn command_of(&self, seat: &Seat) -> Option<&Command> {
        match &seat.worker {
            Some(name) => self.workers.get(name).map(|worker| &worker.command),
            None => self.command.as_ref(),
        }
    }
}

string_enum! {
    RuntimeKind {
        Container = "container",
        Systemd = "systemd",
        Swarm = "swarm",
    }
}

string_enum! {
    Platform {
        Elixir = "elixir",
    }
}

/// The health check, which decides whether an instance is ready.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Health {
    /// The kind of health check. Default: `command` if one is set, and otherwise `http`.
    #[schemars(extend("examples" = ["http", "tcp", "grpc", "command", "image"]))]
    pub kind: Option<String>,
    /// HTTP: the path that must respond with 2xx. With no path, any status below 500 for `/`
    /// passes.
    #[schemars(extend("format" = "url-path"))]
    pub path: Option<String>,
    /// A command that runs inside the instance, and must exit with 0.
    pub command: Option<Command>,
    /// gRPC: the service to check. Default: the whole server.
    pub service: Option<String>,
    /// The page that is requested, as a visitor would request it, once the health check passes.
    /// Default: `/`.
    #[schemars(extend("format" = "url-path"))]
    pub visit: Option<String>,
    pub timeout: Period,
}

impl Default for Health {
    fn default() -> Self {
        Self {
            kind: None,
            path: None,
            command: None,
            service: None,
            visit: None,
            timeout: Period::seconds(30),
        }
    }
}

impl Health {
    pub fn kind(&self) -> &str {
        self.kind.as_deref().unwrap_or(if self.command.is_some() { "command" } else { "http" })
    }
}

/// The steps of a canary, and the limits that a canary and `watch` apply to the new version.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Canary {
    /// The new version's share of visitors at each step, in percent.
    #[schemars(length(min = 1), inner(range(min = 1, max = 99)))]
    pub steps: Vec<u8>,
    /// How long each step lasts.
    pub hold: Period,
    /// The share of 5xx responses above which the new version fails, unless the old version is no
    /// better.
    #[schemars(range(min = 0, max = 1))]
    pub max_error_rate: f64,
    /// The 95th percentile of latency above which the new version fails, unless the old version is
    /// no better.
    pub max_latency: Option<Period>,
    /// The new version's maximum latency, as a multiple of the old version's.
    #[schemars(range(min = 1, max = 1000))]
    pub max_slowdown: f64,
    /// The number of requests below which a step is inconclusive.
    pub min_requests: u32,
    /// How long an inconclusive step waits for more traffic, `cutover promote` or `cutover cancel`.
    pub timeout: Period,
}

impl Default for Canary {
    fn default() -> Self {
        Self {
            steps: vec![10, 50],
            hold: Period::seconds(30),
            max_error_rate: 0.02,
            max_latency: None,
            max_slowdown: 3.0,
            min_requests: 20,
            timeout: Period::seconds(600),
        }
    }
}

/// A process of the app that has no port, such as a job runner.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Worker")]
pub struct WorkerProcess {
    pub command: Command,
    #[serde(default = "one")]
    #[schemars(range(max = 32))]
    pub replicas: u16,
    /// The signal that asks the worker to finish. Default: the image's STOPSIGNAL, or SIGTERM.
    #[serde(default)]
    pub stop_signal: Option<StopSignal>,
}

fn one() -> u16 {
    1
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(into = "String", try_from = "String")]
#[schemars(with = "String", extend("format" = "keep-warm"))]
pub enum KeepWarm {
    For(Period),
    UntilNextDeploy,
}

impl TryFrom<String> for KeepWarm {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" => Ok(Self::UntilNextDeploy),
            "false" | "no" | "off" => Ok(Self::For(Period::seconds(0))),
            _ => text.parse().map(Self::For).map_err(|error| format!("{error}, nor true or false")),
        }
    }
}

impl From<KeepWarm> for String {
    fn from(keep: KeepWarm) -> Self {
        match keep {
            KeepWarm::For(period) => period.into(),
            KeepWarm::UntilNextDeploy => "true".into(),
        }
    }
}

/// An amount of memory, in whole mebibytes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(into = "String", try_from = "String")]
#[schemars(with = "String", extend("format" = "size"))]
pub struct Size(u32);

impl Size {
    pub fn bytes(self) -> i64 {
        i64::from(self.0) << 20
    }
}

impl TryFrom<String> for Size {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let lower = text.to_ascii_lowercase();
        let unit = lower.trim_end_matches('b').trim_end_matches('i');
        let scaled = |suffix, scale: f64| {
            Some(unit.strip_suffix(suffix)?.trim().parse::<f64>().ok()? * scale)
        };
        // Docker refuses less than 6 MiB.
        let mebibytes =
            scaled('m', 1.0).or(scaled('g', 1024.0)).filter(|size| (6.0..1e7).contains(size));
        mebibytes
            .map(|size| Self(size as u32))
            .ok_or(format!("`{text}` is not a size from 6M up, such as 512M or 1.5G"))
    }
}

impl From<Size> for String {
    fn from(size: Size) -> Self {
        format!("{}M", size.0)
    }
}
