//! Describes what a process or a task runs, in terms that every runtime understands.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, anyhow};

use crate::model::{App, Command, Id, Release, Seat, Service, Size, Slot, StopSignal, Variables};

/// Everything that a runtime needs to start a process or a task.
///
/// Begin with [`Self::new`] to run any image, or with [`Self::of_release`] to run the app's code.
#[derive(Clone)]
pub struct ProcessSpec {
    /// The app that owns the process, its volumes and its files.
    pub app: App,
    /// A reference to the image.
    pub image: String,
    /// The release whose artifact `image` is. Without one, the image is pulled if the server
    /// lacks it, and the systemd runtime cannot run it.
    pub release: Option<SourceRelease>,
    /// The slot that the process runs in, if any. A slot has at most one task of each kind.
    pub slot: Option<Slot>,
    /// What to run in place of the image's own command.
    pub command: Option<Command>,
    /// Whether `command` is passed to the image's `ENTRYPOINT`.
    pub keep_entrypoint: bool,
    /// Variables and secrets. The runtime adds `PORT`.
    pub env: Variables,
    /// The port that the process listens on inside its container, or why that is ambiguous.
    /// A runtime without containers ignores this, so the error is not raised before it is needed.
    pub container_port: Result<Option<u16>, String>,
    /// The port on the server's loopback interface that leads to the process. A Swarm ignores it.
    pub host_port: Option<u16>,
    /// A Docker network to join.
    pub network: Option<String>,
    pub volumes: VolumeSpec,
    pub memory: Option<Size>,
    /// The CPU limit, in cores.
    pub cpus: Option<f64>,
    /// The placement constraints on a Swarm.
    pub constraints: Vec<String>,
    /// Whether the process runs under Docker's init.
    pub init: bool,
    /// Whether Docker runs the image's `HEALTHCHECK`. It never does for a task.
    pub image_health_check: bool,
    /// Overrides the image's `STOPSIGNAL`.
    pub stop_signal: Option<StopSignal>,
    /// How long the process has between its stop signal and being killed.
    pub stop_timeout: Duration,
}

/// What a runtime needs to know of the release that a process comes from.
#[derive(Clone, Copy)]
pub struct SourceRelease {
    pub id: Id<Release>,
    pub version: u32,
    /// The `STOPSIGNAL` of the release's image.
    pub stop_signal: Option<StopSignal>,
}

/// The volumes that a container mounts, besides one for each `VOLUME` of its image.
#[derive(Clone, Default)]
pub struct VolumeSpec {
    /// Processes share volumes only within a namespace. The app's releases use `None`.
    pub namespace: Option<String>,
    /// The mount path of each named volume.
    pub named: BTreeMap<String, String>,
    /// The image's `VOLUME` paths whose data is not kept.
    pub ephemeral: Vec<String>,
}

impl VolumeSpec {
    /// The volumes of a release with these settings.
    pub fn of_service(service: &Service) -> Self {
        Self {
            namespace: None,
            named: service.volumes.clone(),
            ephemeral: service.ephemeral.clone(),
        }
    }
}

impl ProcessSpec {
    /// The stop timeout of a process that comes from no release, unless its spec sets another.
    pub const DEFAULT_STOP_TIMEOUT: Duration = Duration::from_secs(60);

    /// Runs an image as it is, on the app's network.
    ///
    /// `volume_namespace` keeps its data apart from that of the app's other processes, whose
    /// images may declare the same `VOLUME`. Use the name of the process that the data belongs to.
    pub fn new(app: &App, image: &str, volume_namespace: &str) -> Self {
        Self {
            app: app.clone(),
            image: image.into(),
            release: None,
            slot: None,
            command: None,
            keep_entrypoint: false,
            env: Variables::new(),
            container_port: Ok(None),
            host_port: None,
            network: app.network.clone(),
            volumes: VolumeSpec { namespace: Some(volume_namespace.into()), ..Default::default() },
            memory: None,
            cpus: None,
            constraints: Vec::new(),
            init: true,
            image_health_check: true,
            stop_signal: None,
            stop_timeout: Self::DEFAULT_STOP_TIMEOUT,
        }
    }

    /// Runs a release's artifact with the release's volumes and limits. It has no slot, command,
    /// variables or port yet.
    pub fn of_release(app: &App, release: &Release) -> Self {
        let service = &release.service;
        Self {
            release: Some(SourceRelease {
                id: release.entity.id,
                version: release.version,
                stop_signal: release.artifact.stop_signal,
            }),
            keep_entrypoint: service.keeps_entrypoint(),
            volumes: VolumeSpec::of_service(service),
            memory: service.memory,
            cpus: service.cpus,
            constraints: service.constraints.clone(),
            init: service.init,
            image_health_check: false,
            stop_timeout: service.drain.0,
            ..Self::new(app, &release.artifact.tag, "")
        }
    }

    /// Runs one replica of a release. It has no variables or host port yet.
    pub fn of_replica(app: &App, release: &Release, seat: &Seat) -> Self {
        let service = &release.service;
        let listens = seat.is_web() && service.web;
        Self {
            slot: Some(seat.slot),
            command: service.command_of(seat).cloned(),
            container_port: if listens { release.port().map(Some) } else { Ok(None) },
            // An image's check is written for its web process.
            image_health_check: seat.is_web(),
            stop_signal: service.stop_signal_of(seat),
            ..Self::of_release(app, release)
        }
    }

    /// The port that the process listens on inside its container. Fails if that is ambiguous.
    pub(super) fn listen_port(&self) -> Result<Option<u16>> {
        self.container_port.clone().map_err(|message| anyhow!(message))
    }

    /// The memory limit in bytes.
    pub(super) fn memory_bytes(&self) -> Option<i64> {
        self.memory.map(Size::bytes)
    }

    /// The CPU limit in Docker's unit, which is a billionth of a core.
    pub(super) fn nano_cpus(&self) -> Option<i64> {
        self.cpus.map(|cores| (cores * 1e9) as i64)
    }
}

/// Formats variables as `NAME=value`.
pub fn assignments(variables: &Variables) -> Vec<String> {
    variables.iter().map(|(name, value)| format!("{name}={value}")).collect()
}
