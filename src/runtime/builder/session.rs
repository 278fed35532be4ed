//! A BuildKit session: a connection that Cutover opens, and on which BuildKit then makes gRPC calls
//! to Cutover for files, secrets and registry credentials.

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

/// The HTTP/2 connection window. BuildKit requests all files at once, each in a small frame. The
/// number of unread frames that the server allows before it assumes a flood grows with this size.
const WINDOW_BYTES: u32 = 1 << 30;

/// An open session, which ends when it is dropped.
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
        let services = Routes::new(HealthServer::new(AlwaysHealthy))
            .add_service(FileSyncServer::new(files))
            .add_service(AuthServer::new(RegistryAuth(docker.registries.clone())))
            .add_service(SecretsServer::new(BuildSecrets(secrets)));
        let serve = http2::Builder::new(TokioExecutor::new())
            .initial_connection_window_size(WINDOW_BYTES)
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

/// Serves registry credentials. The token methods are unimplemented, so BuildKit exchanges the
/// credentials for tokens by itself.
struct RegistryAuth(RegistryCredentials);

#[async_trait::async_trait]
impl Auth for RegistryAuth {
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
        unimplemented()
    }

    async fn get_token_authority(
        &self,
        _: Request<auth::GetTokenAuthorityRequest>,
    ) -> Result<Response<auth::GetTokenAuthorityResponse>, Status> {
        unimplemented()
    }

    async fn verify_token_authority(
        &self,
        _: Request<auth::VerifyTokenAuthorityRequest>,
    ) -> Result<Response<auth::VerifyTokenAuthorityResponse>, Status> {
        unimplemented()
    }
}

fn unimplemented<T>() -> Result<T, Status> {
    Err(Status::unimplemented("Cutover does not offer this method"))
}

/// Answers BuildKit's health checks. BuildKit drops a session that does not.
struct AlwaysHealthy;

#[async_trait::async_trait]
impl Health for AlwaysHealthy {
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
        unimplemented()
    }

    async fn watch(
        &self,
        _: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        unimplemented()
    }
}
