//! A BuildKit session: a connection to Docker, turned round, on which BuildKit calls us by gRPC.

use anyhow::Result;
use bollard::grpc::build::health::health_check_response::ServingStatus;
use bollard::grpc::build::health::health_server::{Health, HealthServer};
use bollard::grpc::build::health::{
    HealthCheckRequest, HealthCheckResponse, HealthListRequest, HealthListResponse,
};
use bollard::grpc::build::moby::buildkit::secrets::v1::secrets_server::{Secrets, SecretsServer};
use bollard::grpc::build::moby::buildkit::secrets::v1::{GetSecretRequest, GetSecretResponse};
use bollard::grpc::build::moby::filesync::v1 as auth;
use bollard::grpc::build::moby::filesync::v1::auth_server::{Auth, AuthServer};
use bollard::grpc::build::moby::filesync::v1::file_sync_server::FileSyncServer;
use http::{HeaderMap, HeaderValue};
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::service::TowerToHyperService;
use tokio_util::task::AbortOnDropHandle;
use tonic::service::Routes;
use tonic::{Request, Response, Status};

use super::dial::dial;
use super::files::Files;
use crate::host::docker::{Docker, RegistryCredentials};
use crate::model::Variables;

const METHODS: [&str; 4] = [
    "/moby.filesync.v1.Auth/Credentials",
    "/grpc.health.v1.Health/Check",
    "/moby.filesync.v1.FileSync/DiffCopy",
    "/moby.buildkit.secrets.v1.Secrets/GetSecret",
];

/// BuildKit asks for all files at once, each in a small frame. The number of those that HTTP/2 lets
/// wait unread, before it takes them for a flood, is in proportion to this.
const WINDOW: u32 = 1 << 30;

/// Ends when it is dropped.
pub struct Session {
    pub id: String,
    _server: AbortOnDropHandle<hyper::Result<()>>,
}

impl Session {
    /// BuildKit keeps its copy of the context between sessions that have the same `shared_key`.
    pub async fn open(
        docker: &Docker,
        shared_key: &str,
        files: Files,
        secrets: Variables,
    ) -> Result<Self> {
        let id = uuid::Uuid::now_v7().simple().to_string();
        let mut headers = HeaderMap::new();
        headers.insert("x-docker-expose-session-uuid", id.parse()?);
        headers.insert("x-docker-expose-session-name", HeaderValue::from_static("cutover"));
        headers.insert("x-docker-expose-session-sharedkey", shared_key.parse()?);
        for method in METHODS {
            headers.append("x-docker-expose-session-grpc-method", HeaderValue::from_static(method));
        }
        let connection = TokioIo::new(dial(docker, headers).await?);
        let services = Routes::new(HealthServer::new(Alive))
            .add_service(FileSyncServer::new(files))
            .add_service(AuthServer::new(Logins(docker.registries.clone())))
            .add_service(SecretsServer::new(BuildSecrets(secrets)));
        let serve = http2::Builder::new(TokioExecutor::new())
            .initial_connection_window_size(WINDOW)
            .serve_connection(connection, TowerToHyperService::new(services));
        Ok(Self { id, _server: AbortOnDropHandle::new(tokio::spawn(serve)) })
    }
}

struct BuildSecrets(Variables);

#[async_trait::async_trait]
impl Secrets for BuildSecrets {
    async fn get_secret(
        &self,
        request: Request<GetSecretRequest>,
    ) -> Result<Response<GetSecretResponse>, Status> {
        let id = request.into_inner().id;
        let value = self
            .0
            .get(&id)
            .ok_or_else(|| Status::not_found(format!("the build stage lists no secret {id}")))?;
        Ok(Response::new(GetSecretResponse { data: value.clone().into() }))
    }
}

/// Told that the other methods are not offered, BuildKit trades these for tokens by itself.
struct Logins(RegistryCredentials);

#[async_trait::async_trait]
impl Auth for Logins {
    async fn credentials(
        &self,
        request: Request<auth::CredentialsRequest>,
    ) -> Result<Response<auth::CredentialsResponse>, Status> {
        let (username, secret) =
            self.0.login(&request.into_inner().host).cloned().unwrap_or_default();
        Ok(Response::new(auth::CredentialsResponse { username, secret }))
    }

    async fn fetch_token(
        &self,
        _: Request<auth::FetchTokenRequest>,
    ) -> Result<Response<auth::FetchTokenResponse>, Status> {
        not_offered()
    }

    async fn get_token_authority(
        &self,
        _: Request<auth::GetTokenAuthorityRequest>,
    ) -> Result<Response<auth::GetTokenAuthorityResponse>, Status> {
        not_offered()
    }

    async fn verify_token_authority(
        &self,
        _: Request<auth::VerifyTokenAuthorityRequest>,
    ) -> Result<Response<auth::VerifyTokenAuthorityResponse>, Status> {
        not_offered()
    }
}

pub(super) fn not_offered<T>() -> Result<T, Status> {
    Err(Status::unimplemented("Cutover does not offer this method"))
}

/// BuildKit drops a session that does not answer its health checks.
struct Alive;

#[async_trait::async_trait]
impl Health for Alive {
    type WatchStream = tokio_stream::Empty<Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        _: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        Ok(Response::new(HealthCheckResponse { status: ServingStatus::Serving.into() }))
    }

    async fn list(
        &self,
        _: Request<HealthListRequest>,
    ) -> Result<Response<HealthListResponse>, Status> {
        not_offered()
    }

    async fn watch(
        &self,
        _: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        not_offered()
    }
}
