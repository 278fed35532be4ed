//! Opens the connection for a BuildKit session, in either of the two ways that Docker supports.
//!
//! `POST /session` is deprecated since API 1.53. A daemon that has dropped it accepts BuildKit's
//! own gRPC method on its socket, and the messages of that call then carry the connection.

use std::task::{self, Poll};

use anyhow::{Context, Result};
use bollard::grpc::build::moby::buildkit::v1::BytesMessage;
use bollard::grpc::build::moby::buildkit::v1::control_client::ControlClient;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, Request, Response, StatusCode, Uri};
use http_body_util::Empty;
use hyper::body::Incoming;
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::AsyncWriteExt;
use tokio_stream::StreamExt;
use tokio_util::io::ReaderStream;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::metadata::MetadataMap;

use crate::host::docker::Docker;
use crate::host::{self, Connection};

const CHUNK_BYTES: usize = 64 << 10;

/// Opens a connection for the session that `headers` describe.
pub async fn dial(docker: &Docker, headers: HeaderMap) -> Result<Box<dyn Connection>> {
    let mut request = Request::post("/session")
        .header("host", "docker")
        .header("connection", "Upgrade")
        .header("upgrade", "h2c")
        .body(Empty::<Bytes>::new())?;
    request.headers_mut().extend(headers.clone());
    let response = host::http::send(&*docker.host, &docker.socket, request).await?;
    let status = response.status();
    if status == StatusCode::SWITCHING_PROTOCOLS {
        return Ok(Box::new(TokioIo::new(hyper::upgrade::on(response).await?)));
    }
    dial_by_grpc(docker, headers).await.with_context(|| {
        format!(
            "Docker refused a BuildKit session ({status}): it must be 20.10 or later, with no \
             proxy in front of it that blocks /session. Opening one by gRPC failed too"
        )
    })
}

async fn dial_by_grpc(docker: &Docker, headers: HeaderMap) -> Result<Box<dyn Connection>> {
    let socket = TokioIo::new(docker.host.connect(&docker.socket).await?);
    let (sender, connection) = http2::handshake(TokioExecutor::new(), socket).await?;
    tokio::spawn(connection);
    let (session_end, grpc_end) = tokio::io::duplex(4 * CHUNK_BYTES);
    let (reader, mut writer) = tokio::io::split(grpc_end);
    let outgoing = ReaderStream::with_capacity(reader, CHUNK_BYTES)
        .map_while(|chunk| Some(BytesMessage { data: chunk.ok()?.into() }));
    let mut request = tonic::Request::new(outgoing);
    *request.metadata_mut() = MetadataMap::from_headers(headers);
    let mut control = ControlClient::with_origin(Http2(sender), Uri::from_static("http://docker"));
    let mut incoming = control.session(request).await?.into_inner();
    // When `session_end` is dropped, `outgoing` ends, and Docker then ends `incoming`.
    tokio::spawn(async move {
        while let Ok(Some(message)) = incoming.message().await {
            writer.write_all(&message.data).await?;
        }
        writer.shutdown().await
    });
    Ok(Box::new(session_end))
}

/// Adapts one HTTP/2 connection to the service trait that tonic needs.
struct Http2(http2::SendRequest<Body>);

impl Service<Request<Body>> for Http2 {
    type Response = Response<Incoming>;
    type Error = hyper::Error;
    type Future = BoxFuture<'static, hyper::Result<Self::Response>>;

    fn poll_ready(&mut self, context: &mut task::Context<'_>) -> Poll<hyper::Result<()>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        Box::pin(self.0.send_request(request))
    }
}
