//! Translates a process's spec into the spec of a Swarm service.

use anyhow::Result;
use bollard::models::{
    EndpointSpec, EndpointSpecModeEnum, Limit, Mount, NetworkAttachmentConfig, ServiceSpec,
    TaskSpec, TaskSpecContainerSpec, TaskSpecLogDriver, TaskSpecPlacement, TaskSpecResources,
    TaskSpecRestartPolicy,
};

use super::cluster::Swarm;
use super::task_status::PORT_LABEL;
use crate::host::ProcessLog;
use crate::model::Seat;
use crate::runtime::container_files::with_container;
use crate::runtime::entrypoint::Entrypoint;
use crate::runtime::image::{ImageSettings, no_health_check};
use crate::runtime::labels::{self, NAME_LABEL};
use crate::runtime::names::{ProcessName, owner_label};
use crate::runtime::spec::{ProcessSpec, assignments};
use crate::runtime::volumes::{CopyMode, CopyUp, Volumes};

/// The id of the release that a service runs.
pub const RELEASE_ID_LABEL: &str = "cutover.release-id";
const RESTART_DELAY_NANOS: i64 = 1_000_000_000;

/// The name of the first replica of the service that `name` belongs to.
fn first_replica(name: &ProcessName) -> ProcessName {
    match name {
        ProcessName::Replica(seat) => ProcessName::Replica(Seat { replica: 0, ..seat.clone() }),
        ProcessName::Standalone { .. } => name.clone(),
    }
}

/// Escapes a variable or a mount path, which Swarm would otherwise read as a Go template.
fn escape_template(text: &str) -> String {
    text.replace('{', r#"{{"{"}}"#)
}

impl Swarm {
    /// The spec of the service that the process `name` is a replica of. `image` is the reference
    /// by which the nodes find its image.
    pub(super) async fn service_spec(
        &self,
        name: &ProcessName,
        spec: &ProcessSpec,
        image: String,
    ) -> Result<ServiceSpec> {
        let mut container = self.container_spec(name, spec).await?;
        container.image = Some(image);

        let owner = owner_label(&spec.app, &self.server.name);
        let mut labels = container.labels.clone().unwrap_or_default();
        labels.extend(self.manager.labels(&[("owner", &owner)]));
        labels.insert(NAME_LABEL.into(), first_replica(name).to_string());
        if let Some(release) = spec.release {
            labels.insert(RELEASE_ID_LABEL.into(), release.id.to_string());
        }
        Ok(ServiceSpec {
            name: Some(self.service_name(&spec.app, name)),
            labels: Some(labels),
            task_template: Some(self.task_template(spec, container)),
            // A virtual address would hide the tasks from Caddy, which counts each one's requests.
            endpoint_spec: Some(EndpointSpec {
                mode: Some(EndpointSpecModeEnum::DNSRR),
                ports: None,
            }),
            ..Default::default()
        })
    }

    fn task_template(&self, spec: &ProcessSpec, container: TaskSpecContainerSpec) -> TaskSpec {
        let limits =
            Limit { nano_cpus: spec.nano_cpus(), memory_bytes: spec.memory_bytes(), pids: None };
        let networks = [self.server.overlay()].into_iter().chain(spec.network.clone());
        let attach =
            |network| NetworkAttachmentConfig { target: Some(network), ..Default::default() };
        let log_config = self.manager.log_config();
        TaskSpec {
            container_spec: Some(container),
            resources: Some(TaskSpecResources { limits: Some(limits), ..Default::default() }),
            restart_policy: Some(TaskSpecRestartPolicy {
                delay: Some(RESTART_DELAY_NANOS),
                ..Default::default()
            }),
            placement: Some(TaskSpecPlacement {
                constraints: Some(spec.constraints.clone()),
                ..Default::default()
            }),
            networks: Some(networks.map(attach).collect()),
            log_driver: log_config
                .map(|log| TaskSpecLogDriver { name: log.typ, options: log.config }),
            ..Default::default()
        }
    }

    async fn container_spec(
        &self,
        name: &ProcessName,
        spec: &ProcessSpec,
    ) -> Result<TaskSpecContainerSpec> {
        let mut labels = labels::of_process(&self.manager, name, spec);
        let mut env = spec.env.clone();
        for value in env.values_mut() {
            *value = escape_template(value);
        }
        let instance = format!("{}.{{{{.Task.Slot}}}}", first_replica(name));
        env.insert("CUTOVER_INSTANCE".into(), instance);
        if let Some(port) = spec.listen_port()? {
            env.insert("PORT".into(), port.to_string());
            labels.insert(PORT_LABEL.into(), port.to_string());
        }

        let image = ImageSettings::of_spec(&self.manager, spec).await?;
        let mut mounts = self.mounts(spec, &image).await?;
        let entrypoint = Entrypoint::of_process(spec, &image)?;
        let helper = format!("cutover-files-{}", self.service_name(&spec.app, name));
        let inspect = with_container(&self.manager, &helper, &spec.image, vec![], async |files| {
            for mount in &mut mounts {
                let path = mount.target.take().unwrap_or_default();
                // At each start, Docker gives an empty volume the folder's owner in the image.
                if image.user.is_some() && files.belongs_to_root(&path).await? {
                    mount.volume_options.get_or_insert_default().no_copy = Some(true);
                }
                mount.target = Some(escape_template(&path));
            }
            files.has_shell().await
        });
        let has_shell = inspect.await?;

        let mut env = assignments(&env);
        env.extend(entrypoint.shell_variables.iter().map(|entry| escape_template(entry)));
        let command = if has_shell { entrypoint.with_shell } else { entrypoint.without_shell? };
        Ok(TaskSpecContainerSpec {
            labels: Some(labels),
            command: Some(command),
            env: Some(env),
            mounts: Some(mounts),
            health_check: if spec.image_health_check { None } else { no_health_check() },
            stop_signal: spec.stop_signal.map(|signal| signal.to_string()),
            stop_grace_period: Some(spec.stop_timeout.as_nanos().try_into()?),
            init: Some(spec.init),
            ulimits: self.manager.ulimits(),
            ..Default::default()
        })
    }

    /// The mounts for the volumes of `spec`. Volumes that are missing are created first.
    async fn mounts(&self, spec: &ProcessSpec, image: &ImageSettings) -> Result<Vec<Mount>> {
        let volumes = Volumes::of_spec(&self.manager, spec);
        let required = volumes.required(&spec.volumes, image);
        if !volumes.all_exist(&required).await? {
            self.copy_anonymous_volumes(&spec.app, CopyMode::IfMissing, &ProcessLog).await?;
            self.create_volumes(spec, None, &ProcessLog).await?;
        }
        volumes.mounts(&required, CopyUp::Enabled).await
    }
}
