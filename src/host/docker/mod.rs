//! A host's Docker engine, with the few operations that all of its users share.

mod blobs;
mod builder;
mod defaults;
mod loopback_registry;
mod origin;
mod registry;
mod transfer;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bollard::errors::Error;
use bollard::models::{
    BuildInfo, ContainerCreateBody, ContainerInspectResponse, ContainerSummary, ErrorResponse,
    ImageInspect, RestartPolicy, RestartPolicyNameEnum, VolumeCreateRequest,
};
use bollard::query_parameters::{
    CreateContainerOptions, ListContainersOptions, ListImagesOptions, ListVolumesOptions,
    LogsOptions, RemoveContainerOptions, RemoveImageOptions, RemoveVolumeOptions, TagImageOptions,
};
use bollard::{API_DEFAULT_VERSION, BollardRequest, ClientVersion};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt};
use http::header::HOST;
use http::{HeaderValue, Request};
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use tokio_util::codec::{FramedRead, LinesCodec};
use tokio_util::io::StreamReader;

pub use builder::{Builder, Connector};
use defaults::Defaults;
pub use registry::RegistryCredentials;
pub use transfer::UploadProgress;

use super::{Address, Host};
use crate::host::retry::Retry;
use crate::model::App;

/// How long Docker may take to begin an answer.
const PATIENCE_SECONDS: u64 = 120;

/// Every container, image, network and volume that Cutover makes has this label.
pub const OWNER_LABEL: &str = "cutover.installation";

const RESTART_TIME: Duration = Duration::from_secs(30);
const CONFLICT_TIME: Duration = Duration::from_secs(30);
const LONGEST_MESSAGE: usize = 32 << 20;
/// What Docker says when it is asked for a log that it does not keep.
const UNREADABLE_LOG: &str = "logging driver does not support reading";

/// Docker was reached, and says that the work failed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct DaemonError(pub String);

#[derive(Clone)]
pub struct Docker {
    pub api: bollard::Docker,
    pub host: Arc<dyn Host>,
    pub socket: Address,
    pub architecture: String,
    /// The logins for pulling.
    pub registries: RegistryCredentials,
    installation: String,
    defaults: Arc<Defaults>,
}

/// A client whose connections are made by `host`. It waits for up to `patience` for Docker to listen.
fn client(
    host: Arc<dyn Host>,
    socket: Address,
    patience: Duration,
    version: &ClientVersion,
) -> Result<bollard::Docker> {
    let transport = move |mut request: BollardRequest| {
        let (host, socket) = (host.clone(), socket.clone());
        async move {
            if let Some(path) = request.uri().path_and_query().cloned() {
                *request.uri_mut() = path.into();
            }
            request.headers_mut().insert(HOST, HeaderValue::from_static("docker"));
            let is_restarting = |error: &io::Error| {
                matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused)
            };
            let retry = Retry::every(Duration::from_millis(250)).timeout(patience);
            let connection = retry.run(|| host.connect(&socket), is_restarting).await;
            let connection = connection.map_err(|error| unreachable(&*host, &socket, &error))?;
            let sent = crate::host::http::send_on(connection, request).await;
            sent.map_err(|error| {
                io::Error::other(format!("Docker at {socket} broke off: {error}")).into()
            })
        }
    };
    Ok(bollard::Docker::connect_with_custom_transport(
        transport,
        Some("http://docker"),
        PATIENCE_SECONDS,
        version,
    )?)
}

impl Docker {
    pub const SOCKET: &str = "/var/run/docker.sock";

    pub async fn connect(host: Arc<dyn Host>, socket: Address, installation: &str) -> Result<Self> {
        let first = client(host.clone(), socket.clone(), Duration::ZERO, API_DEFAULT_VERSION)?;
        let first = first.negotiate_version().await.map_err(api_error)?;
        let architecture = first.version().await.map_err(api_error)?.arch.unwrap_or_default();
        // An engine that has answered once and now does not is most likely restarting.
        let api = client(host.clone(), socket.clone(), RESTART_TIME, &first.client_version())?;
        Ok(Self {
            api,
            host,
            socket,
            architecture,
            registries: RegistryCredentials::default(),
            installation: installation.into(),
            defaults: Arc::default(),
        })
    }

    /// The same engine, by way of [`Host::dedicated`].
    pub fn dedicated(&self) -> Result<Self> {
        let host = self.host.dedicated();
        Ok(Self {
            api: client(
                host.clone(),
                self.socket.clone(),
                Duration::ZERO,
                &self.api.client_version(),
            )?,
            host,
            ..self.clone()
        })
    }

    /// The containers, running or not, that have the label `cutover.KEY` with this value.
    pub async fn containers_with(&self, key: &str, value: &str) -> Result<Vec<ContainerSummary>> {
        let filters = Some([("label".to_owned(), vec![format!("cutover.{key}={value}")])].into());
        self.api
            .list_containers(Some(ListContainersOptions {
                all: true,
                filters,
                ..Default::default()
            }))
            .await
            .map_err(api_error)
    }

    /// The tags of the images that this installation has built for the app.
    pub async fn tags_of(&self, app: &App) -> Result<Vec<String>> {
        let filters =
            Some([("reference".to_owned(), vec![format!("cutover/{}", app.name)])].into());
        let options = ListImagesOptions { filters, ..Default::default() };
        let mut images = self.api.list_images(Some(options)).await.map_err(api_error)?;
        images.retain(|image| image.labels.get(OWNER_LABEL) == Some(&self.installation));
        let tags = images.into_iter().flat_map(|image| image.repo_tags);
        Ok(tags.filter(|tag| tag.starts_with(&format!("cutover/{}:", app.name))).collect())
    }

    /// Removes the images and caches that were made for the app.
    pub async fn remove_images_and_caches(&self, app: &App) -> Result<()> {
        for tag in self.tags_of(app).await? {
            self.untag(&tag).await?;
        }
        self.remove_volumes("name", format!("cutover-cache-{}-", app.unique_name())).await
    }

    pub async fn remove_volumes(&self, filter: &str, value: String) -> Result<()> {
        let filters = Some([(filter.to_owned(), vec![value])].into());
        let listed =
            self.api.list_volumes(Some(ListVolumesOptions { filters })).await.map_err(api_error)?;
        for volume in listed.volumes.into_iter().flatten() {
            optional(self.api.remove_volume(&volume.name, None::<RemoveVolumeOptions>).await)?;
        }
        Ok(())
    }

    pub async fn create_volume(&self, name: &str, labels: &[(&str, &str)]) -> Result<()> {
        let volume = VolumeCreateRequest {
            name: Some(name.into()),
            labels: Some(self.labels(labels)),
            ..Default::default()
        };
        self.api.create_volume(volume).await.map(drop).map_err(api_error)
    }

    /// `cutover.KEY` labels, and the one that marks a thing as this installation's.
    pub fn labels(&self, labels: &[(&str, &str)]) -> HashMap<String, String> {
        let own = labels.iter().map(|(key, value)| (format!("cutover.{key}"), (*value).into()));
        own.chain([(OWNER_LABEL.into(), self.installation.clone())]).collect()
    }

    pub async fn image(&self, name: &str) -> Result<Option<ImageInspect>> {
        optional(self.api.inspect_image(name).await)
    }

    pub async fn tag(&self, image: &str, name: &str) -> Result<()> {
        let (repo, version) = name.rsplit_once(':').context("the tag has no version")?;
        let options = TagImageOptions { repo: Some(repo.into()), tag: Some(version.into()) };
        self.api.tag_image(image, Some(options)).await.map_err(api_error)
    }

    /// For an answer that bollard's types do not hold all of. `None` if there is no such thing.
    pub async fn read<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>> {
        let request = Request::get(path).header(HOST, "docker").body(Vec::new())?;
        let answer = crate::host::http::fetch(&*self.host, &self.socket, request).await;
        let answer = answer.map_err(|error| unreachable(&*self.host, &self.socket, &error))?;
        match answer.status().as_u16() {
            200 => Ok(Some(
                serde_json::from_slice(answer.body()).context("cannot read Docker's answer")?,
            )),
            404 => Ok(None),
            _ => {
                Err(DaemonError(refusal(String::from_utf8_lossy(answer.body()).trim().into()))
                    .into())
            }
        }
    }

    /// Sends a request that Docker answers with a stream of messages. Once that has begun, errors
    /// come inside it, as [`DaemonError`]. bollard's own reader fails at random on these streams:
    /// when a read ends between a message and its line end.
    pub async fn messages<B>(
        &self,
        request: http::request::Builder,
        body: B,
    ) -> Result<impl Stream<Item = Result<BuildInfo>> + use<B>>
    where
        B: hyper::body::Body<Data = Bytes> + Send + 'static,
        B::Error: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        let sent = crate::host::http::send(
            &*self.host,
            &self.socket,
            request.header(HOST, "docker").body(body)?,
        )
        .await;
        let answer = sent.map_err(|error| unreachable(&*self.host, &self.socket, &error))?;
        let accepted = answer.status().is_success();
        let bytes =
            StreamReader::new(answer.into_body().into_data_stream().map_err(io::Error::other));
        let lines = FramedRead::new(bytes, LinesCodec::new_with_max_length(LONGEST_MESSAGE));
        Ok(lines.try_filter(|line| std::future::ready(!line.is_empty())).map(move |line| {
            let line = line.context("Docker's answer was cut off")?;
            if !accepted {
                return Err(DaemonError(refusal(line)).into());
            }
            let message: BuildInfo = serde_json::from_str(&line)?;
            match message.error_detail {
                Some(error) => Err(DaemonError(error.message.unwrap_or(line)).into()),
                None => Ok(message),
            }
        }))
    }

    /// Removes the tag, and the image with it unless something else uses that.
    pub async fn untag(&self, tag: &str) -> Result<()> {
        optional(self.api.remove_image(tag, None::<RemoveImageOptions>, None).await).map(drop)
    }

    pub async fn container(&self, name: &str) -> Result<Option<ContainerInspectResponse>> {
        optional(self.api.inspect_container(name, None).await)
    }

    /// Creates the container, in place of any that has its name.
    pub async fn create(&self, name: &str, mut body: ContainerCreateBody) -> Result<()> {
        self.apply_defaults(body.host_config.get_or_insert_default()).await?;
        let options = CreateContainerOptions { name: Some(name.into()), ..Default::default() };
        let replace = || async {
            self.try_remove(name).await?;
            self.api.create_container(Some(options.clone()), body.clone()).await.map(drop)
        };
        in_turn(replace).await
    }

    pub async fn start(&self, name: &str) -> Result<()> {
        self.api.start_container(name, None).await.map_err(api_error)
    }

    /// Kills and removes the container and its unnamed volumes, if there is one.
    pub async fn remove(&self, name: &str) -> Result<()> {
        in_turn(|| self.try_remove(name)).await
    }

    async fn try_remove(&self, name: &str) -> Result<(), Error> {
        let options = RemoveContainerOptions { force: true, v: true, link: false };
        match self.api.remove_container(name, Some(options)).await {
            Err(Error::DockerResponseServerError { status_code: 404, .. }) => Ok(()),
            removed => removed,
        }
    }

    /// The last lines that the container wrote, as far as they can be had.
    pub async fn last_output(&self, name: &str, lines: usize) -> String {
        let options = LogsOptions {
            stdout: true,
            stderr: true,
            tail: lines.to_string(),
            ..Default::default()
        };
        let mut chunks = std::pin::pin!(self.api.logs(name, Some(options)));
        let mut output = String::new();
        while let Some(chunk) = chunks.next().await {
            match chunk {
                Ok(chunk) => output += &chunk.to_string(),
                Err(error) if error.to_string().contains(UNREADABLE_LOG) => {
                    return format!("({})\n", api_error(error));
                }
                Err(_) => break,
            }
        }
        output
    }
}

/// Docker goes on making or removing a container after the Cutover that asked for it has died, and
/// meanwhile answers 409 to others about that name.
async fn in_turn<F: Future<Output = Result<(), Error>>>(ask: impl Fn() -> F) -> Result<()> {
    let is_conflict =
        |error: &Error| matches!(error, Error::DockerResponseServerError { status_code: 409, .. });
    let retry = Retry::every(Duration::from_millis(100)).timeout(CONFLICT_TIME);
    retry.run(ask, is_conflict).await.map_err(api_error)
}

/// In the containerd store an image's id is its manifest's digest, and not its configuration's.
pub fn is_in_containerd(image: &ImageInspect) -> bool {
    let is_id = |digest: &String| image.id.as_ref().is_some_and(|id| digest.ends_with(id));
    image.descriptor.is_some() || image.repo_digests.iter().flatten().any(is_id)
}

/// Back after a crash or a reboot, with no help from Cutover.
pub fn restart_unless_stopped() -> Option<RestartPolicy> {
    Some(RestartPolicy {
        name: Some(RestartPolicyNameEnum::UNLESS_STOPPED),
        maximum_retry_count: None,
    })
}

/// The exit code of a container that has stopped or is being restarted.
pub fn exit_code(container: &ContainerInspectResponse) -> Option<i64> {
    let state = container.state.as_ref()?;
    (state.running != Some(true) || state.restarting == Some(true)).then_some(state.exit_code?)
}

/// Docker's own words, without the client's wrapping.
pub fn api_error(error: Error) -> anyhow::Error {
    match error {
        error if error.to_string().contains(UNREADABLE_LOG) => anyhow!(
            "the server's Docker keeps no log that can be read back: in its daemon.json, set a \
             `log-driver` other than `none` and take `cache-disabled` out of `log-opts`, then \
             restart Docker and the app"
        ),
        Error::DockerResponseServerError { message, .. }
        | Error::DockerStreamError { error: message } => {
            anyhow!("{}", message.trim())
        }
        Error::RequestTimeoutError => anyhow!("Docker did not answer in time"),
        other => anyhow!("{other}"),
    }
}

/// Turns "no such thing" into `None`.
pub fn optional<T>(result: Result<T, Error>) -> Result<Option<T>> {
    match result {
        Err(Error::DockerResponseServerError { status_code: 404, .. }) => Ok(None),
        other => other.map(Some).map_err(api_error),
    }
}

fn refusal(answer: String) -> String {
    serde_json::from_str::<ErrorResponse>(&answer).map_or(answer, |refusal| refusal.message)
}

fn unreachable(host: &dyn Host, socket: &Address, error: &io::Error) -> io::Error {
    let advice = match error.kind() {
        io::ErrorKind::HostUnreachable => return io::Error::other(error.to_string()),
        io::ErrorKind::PermissionDenied => "add this user to the `docker` group, or run as root",
        // sshd does not tell a socket that is closed to the user from one that is not there.
        _ if !host.is_local() => {
            "install and start it (apt-get install docker.io; systemctl start docker), and see that the user is root or in the `docker` group"
        }
        _ => {
            "install and start it (apt-get install docker.io; systemctl start docker), or set DOCKER_HOST"
        }
    };
    io::Error::other(format!("cannot reach Docker at {socket} ({error}): {advice}"))
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;
    use crate::host::Local;
    use crate::model::Id;

    #[tokio::test]
    async fn a_container_that_is_still_being_made_or_removed_is_waited_for() {
        let (name, socket) =
            (Id::<App>::generate().to_string(), Address::Unix(Docker::SOCKET.into()));
        let docker = Docker::connect(Arc::new(Local), socket, &name).await.unwrap();
        let body = || ContainerCreateBody {
            image: Some("cutover-test/app".into()),
            cmd: Some(vec!["true".into()]),
            ..Default::default()
        };
        let made = join_all((0..3).map(|_| docker.create(&name, body()))).await;
        let was_there = docker.container(&name).await.unwrap().is_some();
        let removed = join_all((0..3).map(|_| docker.remove(&name))).await;
        made.into_iter().chain(removed).for_each(Result::unwrap);
        assert!(was_there && docker.container(&name).await.unwrap().is_none());
    }
}
