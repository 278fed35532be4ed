//! Making a service, and changing how many replicas it has.

use anyhow::{Context, Result, anyhow};
use bollard::models::{
    EndpointSpec, EndpointSpecModeEnum, Limit, Mount, MountType, MountVolumeOptions,
    NetworkAttachmentConfig, Service, ServiceSpec, ServiceSpecMode, ServiceSpecModeReplicated,
    TaskSpec, TaskSpecContainerSpec, TaskSpecLogDriver, TaskSpecPlacement, TaskSpecResources,
    TaskSpecRestartPolicy,
};
use bollard::query_parameters::{ListServicesOptions, UpdateServiceOptions};

use super::Swarm;
use super::tasks::PORT_LABEL;
use crate::host::docker::{found, plain};
use crate::model::{App, Seat};
use crate::runtime::container::{data_owner, owner, volume_name};
use crate::runtime::{Instance, Launch, assignments, task};

const SEATS_LABEL: &str = "cutover.seats";
const RELEASE_LABEL: &str = "cutover.release-id";
const RESTART_DELAY_NANOS: i64 = 1_000_000_000;
/// Swarm itself writes to a service too, and refuses a change to a version that it has replaced.
const MOST_TRIES: usize = 5;

fn label<'a>(service: &'a Service, name: &str) -> Option<&'a str> {
    service.spec.as_ref()?.labels.as_ref()?.get(name).map(String::as_str)
}

fn seats_in(service: &Service) -> Vec<Seat> {
    label(service, SEATS_LABEL)
        .unwrap_or_default()
        .split(' ')
        .filter_map(|seat| seat.parse().ok())
        .collect()
}

fn with_seats(mut spec: ServiceSpec, seats: &[Seat]) -> ServiceSpec {
    let listed: Vec<_> = seats.iter().map(ToString::to_string).collect();
    spec.labels.get_or_insert_default().insert(SEATS_LABEL.into(), listed.join(" "));
    let replicated = Some(ServiceSpecModeReplicated { replicas: Some(seats.len() as i64) });
    ServiceSpec { mode: Some(ServiceSpecMode { replicated, ..Default::default() }), ..spec }
}

/// Swarm reads variables and mounts as Go templates.
fn literal(text: &str) -> String {
    text.replace('{', r#"{{"{"}}"#)
}

impl Swarm {
    async fn service(&self, name: &str) -> Result<Option<Service>> {
        found(self.manager.api.inspect_service(name, None).await)
    }

    pub(super) async fn seats_of(&self, name: &str) -> Result<Vec<Seat>> {
        Ok(self.service(name).await?.as_ref().map(seats_in).unwrap_or_default())
    }

    /// A service that was emptied and not yet removed counts as its first seat, so that it is cleared too.
    pub(super) async fn all_seats(&self, app: &App) -> Result<Vec<Seat>> {
        let filters = Some(
            [(
                "label".to_owned(),
                vec![format!("cutover.owner={}", owner(app, &self.server.name))],
            )]
            .into(),
        );
        let services = self
            .manager
            .api
            .list_services(Some(ListServicesOptions { filters, ..Default::default() }));
        let seats = |service: &Service| match seats_in(service) {
            none if none.is_empty() => label(service, "cutover.seat")
                .and_then(|seat| seat.parse().ok())
                .into_iter()
                .collect(),
            seats => seats,
        };
        Ok(services.await.map_err(plain)?.iter().flat_map(seats).collect())
    }

    /// A service of another release is replaced. One of the same only grows, so its tasks go on.
    pub(super) async fn add_seat(&self, launch: &Launch<'_>) -> Result<()> {
        let (_alone, name, seat) =
            (self.changing.lock().await, self.name(launch.instance), launch.instance.seat);
        if let Some(service) = self.service(&name).await? {
            if label(&service, RELEASE_LABEL) == Some(&launch.release.entity.id.to_string()) {
                return self
                    .change(&name, |seats| {
                        seats.extend((!seats.contains(seat)).then(|| seat.clone()))
                    })
                    .await;
            }
            found(self.manager.api.delete_service(&name).await)?;
        }
        let image = self.image_name(&launch.release.artifact.tag).await?;
        self.manager.read_defaults().await?;
        let logins = self.surroundings.logins(launch.instance.app).await?;
        let login = logins.for_image(&image).filter(|_| self.settings.registry.is_some());
        let spec = with_seats(self.spec(launch, image)?, std::slice::from_ref(seat));
        self.manager.api.create_service(spec, login).await.map(drop).map_err(plain)
    }

    pub(super) async fn drop_seat(&self, name: &str, seat: &Seat) -> Result<()> {
        let _alone = self.changing.lock().await;
        self.change(name, |seats| seats.retain(|kept| kept != seat)).await
    }

    pub(super) async fn remove_if_empty(&self, name: &str) -> Result<()> {
        let _alone = self.changing.lock().await;
        if self.service(name).await?.is_some_and(|service| seats_in(&service).is_empty()) {
            found(self.manager.api.delete_service(name).await)?;
        }
        Ok(())
    }

    /// This also takes back a `docker service scale`.
    async fn change(&self, name: &str, change: impl Fn(&mut Vec<Seat>)) -> Result<()> {
        let mut tries = 0;
        while let Some(service) = self.service(name).await? {
            let mut seats = seats_in(&service);
            change(&mut seats);
            let (version, spec) = service
                .version
                .and_then(|version| version.index)
                .zip(service.spec)
                .context("the service has no version")?;
            let wanted = with_seats(spec.clone(), &seats);
            if wanted == spec {
                break;
            }
            let options =
                UpdateServiceOptions { version: version.try_into()?, ..Default::default() };
            tries += 1;
            match found(self.manager.api.update_service(name, wanted, options, None).await) {
                Err(error)
                    if tries < MOST_TRIES && error.to_string().contains("out of sequence") => {}
                updated => return updated.map(drop),
            }
        }
        Ok(())
    }

    fn spec(&self, launch: &Launch, image: String) -> Result<ServiceSpec> {
        let Launch { instance: Instance { app, seat, .. }, release, env } = launch;
        let (service, first) =
            (&release.service, Seat { replica: 0, ..(*seat).clone() }.to_string());
        let mut labels =
            self.manager.labels(&[("app", &app.name), ("release", &release.version.to_string())]);
        let mut env = env.clone();
        env.values_mut().for_each(|value| *value = literal(value));
        env.insert("CUTOVER_INSTANCE".into(), format!("{first}.{{{{.Task.Slot}}}}"));
        if seat.is_web() {
            let port = release.port().map_err(|mistake| anyhow!(mistake))?.to_string();
            env.insert("PORT".into(), port.clone());
            labels.insert(PORT_LABEL.into(), port);
        }
        let volume_labels = Some(self.manager.labels(&[("data", &data_owner(app))]));
        let mount = |(name, path): (&String, &String)| Mount {
            typ: Some(MountType::VOLUME),
            source: Some(volume_name(app, name)),
            target: Some(literal(path)),
            volume_options: Some(MountVolumeOptions {
                labels: volume_labels.clone(),
                ..Default::default()
            }),
            ..Default::default()
        };
        let container = TaskSpecContainerSpec {
            image: Some(image),
            labels: Some(labels.clone()),
            command: service.command_of(seat).map(task::process_command),
            env: Some(assignments(&env)),
            mounts: Some(service.volumes.iter().map(mount).collect()),
            stop_grace_period: Some(service.drain.0.as_nanos().try_into()?),
            init: Some(service.init),
            ulimits: self.manager.ulimits(),
            ..Default::default()
        };
        let limits = Limit {
            nano_cpus: service.cpus.map(|cores| (cores * 1e9) as i64),
            memory_bytes: service.memory.map(|size| size.bytes()),
            pids: None,
        };
        let attach =
            |network| NetworkAttachmentConfig { target: Some(network), ..Default::default() };
        let task = TaskSpec {
            container_spec: Some(container),
            resources: Some(TaskSpecResources { limits: Some(limits), ..Default::default() }),
            restart_policy: Some(TaskSpecRestartPolicy {
                delay: Some(RESTART_DELAY_NANOS),
                ..Default::default()
            }),
            placement: Some(TaskSpecPlacement {
                constraints: Some(service.constraints.clone()),
                ..Default::default()
            }),
            networks: Some(
                [self.server.overlay()]
                    .into_iter()
                    .chain(app.network.clone())
                    .map(attach)
                    .collect(),
            ),
            log_driver: self
                .manager
                .log_config()
                .map(|log| TaskSpecLogDriver { name: log.typ, options: log.config }),
            ..Default::default()
        };
        labels.extend(
            self.manager.labels(&[("owner", &owner(app, &self.server.name)), ("seat", &first)]),
        );
        labels.insert(RELEASE_LABEL.into(), release.entity.id.to_string());
        Ok(ServiceSpec {
            name: Some(self.name(launch.instance)),
            labels: Some(labels),
            task_template: Some(task),
            // A virtual address would hide the tasks from Caddy, which counts each one's requests.
            endpoint_spec: Some(EndpointSpec {
                mode: Some(EndpointSpecModeEnum::DNSRR),
                ports: None,
            }),
            ..Default::default()
        })
    }
}
