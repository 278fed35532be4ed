//! The Docker labels that containers and Swarm services have in common.

use std::collections::HashMap;

use super::names::ProcessName;
use super::spec::ProcessSpec;
use crate::host::docker::Docker;

/// The version of the release that a container runs.
pub const VERSION_LABEL: &str = "cutover.release";
/// The [`ProcessName`] of a container, or of the first replica of a Swarm service.
pub const NAME_LABEL: &str = "cutover.seat";
/// Says what a container is for. Of the containers labelled `cutover.app`, only replicas lack it,
/// which is how they are told from the others.
pub const ROLE_LABEL: &str = "cutover.role";
/// Marks the containers and services whose persistent data is all in named volumes.
pub const NAMED_VOLUMES_LABEL: &str = "cutover.named-volumes";

/// The labels of every container that runs `spec`, whether as a process or as a task.
pub fn of_spec(docker: &Docker, spec: &ProcessSpec) -> HashMap<String, String> {
    let mut labels = docker.labels(&[("app", &spec.app.name)]);
    if let Some(release) = spec.release {
        labels.insert(VERSION_LABEL.into(), release.version.to_string());
    }
    labels.insert(NAMED_VOLUMES_LABEL.into(), "true".into());
    labels
}

/// The labels of a container that runs `spec` as the process `name`.
pub fn of_process(
    docker: &Docker,
    name: &ProcessName,
    spec: &ProcessSpec,
) -> HashMap<String, String> {
    let mut labels = of_spec(docker, spec);
    if name.seat().is_none() {
        labels.insert(ROLE_LABEL.into(), "standalone".into());
    }
    labels
}
