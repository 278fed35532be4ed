//! The [`Docker`] client: connecting to a daemon, and the requests that bollard cannot make.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bollard::models::BuildInfo;
use bollard::{API_DEFAULT_VERSION, BollardRequest, ClientVersion};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt};
use http::header::HOST;
use http::{HeaderValue, Request};
use http_body_util::BodyExt;
use serde::de::DeserializeOwned;
use tokio_util::codec::{FramedRead, LinesCodec};
use tokio_util::io::StreamReader;

use super::credentials::RegistryCredentials;
use super::defaults::DefaultsCache;
use super::errors::{DaemonError, api_error, connect_error};
use crate::host::address::Address;
use crate::host::http::{fetch, send, send_on};
use crate::host::interface::Host;
use crate::host::retry::Retry;

/// Every container, image, network and volume that Cutover creates has this label.
pub const OWNER_LABEL: &str = "cutover.installation";

/// How long Docker may take to begin a response.
const RESPONSE_TIMEOUT_SECONDS: u64 = 120;
/// How long to wait for a daemon that is restarting.
const RESTART_TIMEOUT: Duration = Duration::from_secs(30);
const CONNECT_RETRY_INTERVAL: Duration = Duration::from_millis(250);
const MAX_MESSAGE_BYTES: usize = 32 << 20;

/// A client for one Docker daemon. The other files of this module add methods to it.
#[derive(Clone)]
pub struct Docker {
    pub api: bollard::Docker,
    pub host: Arc<dyn Host>,
    pub socket: Address,
    pub architecture: String,
    /// The credentials for pulls and pushes.
    pub registries: RegistryCredentials,
    /// The id of this Cutover installation, which is the value of [`OWNER_LABEL`].
    pub(super) installation: String,
    pub(super) defaults: Arc<DefaultsCache>,
}

impl Docker {
    /// The default path of Docker's socket.
    pub const SOCKET: &str = "/var/run/docker.sock";

    /// Connects to the daemon at `socket` on `host`, and agrees on an API version with it.
    pub async fn connect(host: Arc<dyn Host>, socket: Address, installation: &str) -> Result<Self> {
        let first = api_client(host.clone(), socket.clone(), Duration::ZERO, API_DEFAULT_VERSION)?;
        let first = first.negotiate_version().await.map_err(api_error)?;
        let architecture = first.version().await.map_err(api_error)?.arch.unwrap_or_default();
        // A daemon that has answered once and then stops is most likely restarting.
        let version = first.client_version();
        let api = api_client(host.clone(), socket.clone(), RESTART_TIMEOUT, &version)?;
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

    /// A client for the same daemon over a connection of its own. See [`Host::dedicated`].
    pub fn dedicated(&self) -> Result<Self> {
        let host = self.host.dedicated();
        let version = self.api.client_version();
        let api = api_client(host.clone(), self.socket.clone(), Duration::ZERO, &version)?;
        Ok(Self { api, host, ..self.clone() })
    }

    /// Prefixes each label's key with `cutover.`, and adds [`OWNER_LABEL`].
    pub fn labels(&self, labels: &[(&str, &str)]) -> HashMap<String, String> {
        let given = labels.iter().map(|(key, value)| (format!("cutover.{key}"), (*value).into()));
        given.chain([(OWNER_LABEL.into(), self.installation.clone())]).collect()
    }

    /// Sends a GET request, for a response with fields that bollard's types lack. Returns `None`
    /// for a 404.
    pub async fn read<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>> {
        let request = Request::get(path).header(HOST, "docker").body(Vec::new())?;
        let response = fetch(&*self.host, &self.socket, request)
            .await
            .map_err(|error| connect_error(&*self.host, &self.socket, &error))?;
        let body = response.body();
        match response.status().as_u16() {
            200 => {
                Ok(Some(serde_json::from_slice(body).context("cannot parse Docker's response")?))
            }
            404 => Ok(None),
            _ => Err(DaemonError::from_body(String::from_utf8_lossy(body).trim().into()).into()),
        }
    }

    /// Sends a request that Docker answers with a stream of JSON messages. Once the stream has
    /// begun, Docker's errors are items in it, of type [`DaemonError`].
    ///
    /// bollard's own reader fails at random on these streams, whenever a read ends between a
    /// message and its newline.
    pub async fn messages<B>(
        &self,
        request: http::request::Builder,
        body: B,
    ) -> Result<impl Stream<Item = Result<BuildInfo>> + use<B>>
    where
        B: hyper::body::Body<Data = Bytes> + Send + 'static,
        B::Error: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        let request = request.header(HOST, "docker").body(body)?;
        let response = send(&*self.host, &self.socket, request)
            .await
            .map_err(|error| connect_error(&*self.host, &self.socket, &error))?;
        let is_success = response.status().is_success();
        let bytes =
            StreamReader::new(response.into_body().into_data_stream().map_err(io::Error::other));
        let lines = FramedRead::new(bytes, LinesCodec::new_with_max_length(MAX_MESSAGE_BYTES));
        Ok(lines.try_filter(|line| std::future::ready(!line.is_empty())).map(move |line| {
            let line = line.context("Docker's response was cut off")?;
            if !is_success {
                return Err(DaemonError::from_body(line).into());
            }
            let message: BuildInfo = serde_json::from_str(&line)?;
            match message.error_detail {
                Some(error) => Err(DaemonError(error.message.unwrap_or(line)).into()),
                None => Ok(message),
            }
        }))
    }
}

/// A bollard client whose connections are opened by `host`. Each request waits up to
/// `connect_timeout` for Docker to listen.
fn api_client(
    host: Arc<dyn Host>,
    socket: Address,
    connect_timeout: Duration,
    version: &ClientVersion,
) -> Result<bollard::Docker> {
    let transport = move |mut request: BollardRequest| {
        let host = host.clone();
        let socket = socket.clone();
        async move {
            if let Some(path) = request.uri().path_and_query().cloned() {
                *request.uri_mut() = path.into();
            }
            request.headers_mut().insert(HOST, HeaderValue::from_static("docker"));
            let is_restarting = |error: &io::Error| {
                matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused)
            };
            let retry = Retry::every(CONNECT_RETRY_INTERVAL).timeout(connect_timeout);
            let connection = retry.run(|| host.connect(&socket), is_restarting).await;
            let connection = connection.map_err(|error| connect_error(&*host, &socket, &error))?;
            send_on(connection, request).await.map_err(|error| {
                io::Error::other(format!("lost the connection to Docker at {socket}: {error}"))
                    .into()
            })
        }
    };
    Ok(bollard::Docker::connect_with_custom_transport(
        transport,
        Some("http://docker"),
        RESPONSE_TIMEOUT_SECONDS,
        version,
    )?)
}
