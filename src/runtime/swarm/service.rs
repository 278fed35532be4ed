//! Making a service, and changing how many replicas it has.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use bollard::models::{
    EndpointSpec, EndpointSpecModeEnum, Limit, NetworkAttachmentConfig, Service, ServiceSpec,
    ServiceSpecMode, ServiceSpecModeReplicated, TaskSpec, TaskSpecContainerSpec, TaskSpecLogDriver,
    TaskSpecPlacement, TaskSpecResources, TaskSpecRestartPolicy,
};
use bollard::query_parameters::{ListServicesOptions, UpdateServiceOptions};

use super::tasks::{self, PORT_LABEL};
use super::{POLL, STOPPING_TIME, Swarm, members};
use crate::host::ProcessLog;
use crate::host::docker::{api_error, optional};
use crate::model::{App, Release, Seat};
use crate::runtime::container::owner;
use crate::runtime::container_files::with_container;
use crate::runtime::image::{ImageSettings, no_health_check};
use crate::runtime::process::Process;
use crate::runtime::volumes::{Copying, NAMED_LABEL, Volumes};
use crate::runtime::{Instance, Launch, assignments};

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

fn first_seat(seat: &Seat) -> String {
    Seat { replica: 0, ..seat.clone() }.to_string()
}

fn grace_period(service: &Service) -> Duration {
    let task = service.spec.as_ref().and_then(|spec| spec.task_template.as_ref());
    let nanos = task.and_then(|task| task.container_spec.as_ref()?.stop_grace_period);
    Duration::from_nanos(nanos.unwrap_or(0).unsigned_abs())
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
        optional(self.manager.api.inspect_service(name, None).await)
    }

    pub(super) async fn seats_of(&self, name: &str) -> Result<Vec<Seat>> {
        Ok(self.service(name).await?.as_ref().map(seats_in).unwrap_or_default())
    }

    async fn services_of(&self, app: &App) -> Result<Vec<Service>> {
        let label = format!("cutover.owner={}", owner(app, &self.server.name));
        let filters = Some([("label".to_owned(), vec![label])].into());
        let options = ListServicesOptions { filters, ..Default::default() };
        self.manager.api.list_services(Some(options)).await.map_err(api_error)
    }

    /// How to copy the data in the unnamed volumes of the app's tasks, if that is where its data is.
    /// An earlier copy is given up only while the live tasks are known not to be using it.
    pub(super) async fn copying_for(&self, app: &App, wanted: Copying) -> Result<Option<Copying>> {
        let is_live = |service: &Service| {
            seats_in(service).iter().any(|seat| Some(seat.slot) == app.live_slot())
        };
        let (named, unnamed): (Vec<_>, Vec<_>) = self
            .services_of(app)
            .await?
            .into_iter()
            .partition(|service| label(service, NAMED_LABEL).is_some());
        if unnamed.is_empty() || named.iter().any(is_live) {
            return Ok(None);
        }
        Ok(Some(if unnamed.iter().any(is_live) { wanted } else { Copying::Once }))
    }

    /// A service that was emptied and not yet removed counts as its first seat, so that it is cleared too.
    pub(super) async fn all_seats(&self, app: &App) -> Result<Vec<Seat>> {
        let seats = |service: &Service| match seats_in(service) {
            none if none.is_empty() => label(service, "cutover.seat")
                .and_then(|seat| seat.parse().ok())
                .into_iter()
                .collect(),
            seats => seats,
        };
        Ok(self.services_of(app).await?.iter().flat_map(seats).collect())
    }

    /// Takes all seats from the service if it is of another release. Returns whether it is.
    pub(super) async fn empty_if_outdated(&self, name: &str, release: &Release) -> Result<bool> {
        let _alone = self.changing.lock().await;
        let id = release.entity.id.to_string();
        let service = self.service(name).await?;
        let is_outdated =
            service.is_some_and(|service| label(&service, RELEASE_LABEL) != Some(&id));
        if is_outdated {
            self.change(name, Vec::clear).await?;
        }
        Ok(is_outdated)
    }

    /// A service that is there only grows, so its tasks go on.
    pub(super) async fn add_seat(&self, launch: &Launch<'_>) -> Result<()> {
        let _alone = self.changing.lock().await;
        let (name, seat) = (self.name(launch.instance), launch.instance.seat);
        if self.service(&name).await?.is_some() {
            let add = |seats: &mut Vec<Seat>| {
                if !seats.contains(seat) {
                    seats.push(seat.clone());
                }
            };
            return self.change(&name, add).await;
        }
        let image = self.image_name(&launch.release.artifact.tag).await?;
        self.read_defaults().await?;
        let logins = self.surroundings.logins(launch.instance.app).await?;
        let login = logins.for_image(&image).filter(|_| self.settings.registry.is_some());
        let spec = with_seats(self.spec(launch, image).await?, std::slice::from_ref(seat));
        self.manager.api.create_service(spec, login).await.map(drop).map_err(api_error)
    }

    pub(super) async fn drop_seat(&self, name: &str, seat: &Seat) -> Result<()> {
        let _alone = self.changing.lock().await;
        self.change(name, |seats| seats.retain(|kept| kept != seat)).await
    }

    /// Docker 20.10 crashes if it deletes a task's record while it is removing the task's service.
    /// So this first waits until Swarm is done with the tasks.
    pub(super) async fn remove_if_empty(&self, name: &str) -> Result<()> {
        let began = Instant::now();
        while let Some(service) = self.service(name).await? {
            if !seats_in(&service).is_empty() {
                return Ok(());
            }
            let members = members::list(&self.manager).await?;
            let all = tasks::of(&self.manager, name).await?;
            let is_settled = !all.iter().any(|task| task.awaits_deletion(&members));
            if is_settled || began.elapsed() > grace_period(&service) + STOPPING_TIME {
                break;
            }
            tokio::time::sleep(POLL).await;
        }
        let _alone = self.changing.lock().await;
        if self.service(name).await?.is_some_and(|service| seats_in(&service).is_empty()) {
            optional(self.manager.api.delete_service(name).await)?;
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
            match optional(self.manager.api.update_service(name, wanted, options, None).await) {
                Err(error)
                    if tries < MOST_TRIES && error.to_string().contains("out of sequence") => {}
                updated => return updated.map(drop),
            }
        }
        Ok(())
    }

    async fn container_spec(&self, launch: &Launch<'_>) -> Result<TaskSpecContainerSpec> {
        let Launch { instance: Instance { app, seat, .. }, release, env } = launch;
        let (service, tag) = (&release.service, &release.artifact.tag);
        let mut labels =
            self.manager.labels(&[("app", &app.name), ("release", &release.version.to_string())]);
        labels.insert(NAMED_LABEL.into(), "true".into());
        let mut env = env.clone();
        env.values_mut().for_each(|value| *value = literal(value));
        env.insert("CUTOVER_INSTANCE".into(), format!("{}.{{{{.Task.Slot}}}}", first_seat(seat)));
        if seat.is_web() {
            let port = release.port().map_err(|mistake| anyhow!(mistake))?.to_string();
            env.insert("PORT".into(), port.clone());
            labels.insert(PORT_LABEL.into(), port);
        }

        let image = ImageSettings::read(&self.manager, tag).await?;
        let volumes = Volumes { docker: &self.manager, app };
        let wanted = volumes.wanted(service, &image);
        if !volumes.all_exist(&wanted).await? {
            self.copy_unnamed_volumes(app, Copying::Once, &ProcessLog).await?;
            self.make_volumes(app, release, None, &ProcessLog).await?;
        }
        let mut mounts = volumes.mounts(&wanted, false).await?;

        let process = Process::of_instance(launch, &image)?;
        let helper = format!("cutover-files-{}", self.name(launch.instance));
        let has_shell = with_container(&self.manager, &helper, tag, Vec::new(), async |files| {
            for mount in &mut mounts {
                let path = mount.target.take().unwrap_or_default();
                // At each start Docker gives an empty volume the owner that the folder has in the image.
                if image.user.is_some() && files.belongs_to_root(&path).await? {
                    mount.volume_options.get_or_insert_default().no_copy = Some(true);
                }
                mount.target = Some(literal(&path));
            }
            files.has_shell().await
        })
        .await?;
        let mut env = assignments(&env);
        env.extend(process.more_variables.iter().map(|entry| literal(entry)));
        Ok(TaskSpecContainerSpec {
            labels: Some(labels),
            command: Some(if has_shell { process.with_shell } else { process.without_shell? }),
            env: Some(env),
            mounts: Some(mounts),
            health_check: if seat.is_web() { None } else { no_health_check() },
            stop_signal: service.stop_signal_of(seat).map(|signal| signal.to_string()),
            stop_grace_period: Some(service.drain.0.as_nanos().try_into()?),
            init: Some(service.init),
            ulimits: self.manager.ulimits(),
            ..Default::default()
        })
    }

    async fn spec(&self, launch: &Launch<'_>, image: String) -> Result<ServiceSpec> {
        let Launch { instance: Instance { app, seat, .. }, release, .. } = launch;
        let (service, first) = (&release.service, first_seat(seat));
        let container =
            TaskSpecContainerSpec { image: Some(image), ..self.container_spec(launch).await? };
        let mut labels = container.labels.clone().unwrap_or_default();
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
