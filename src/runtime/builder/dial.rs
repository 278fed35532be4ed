//! The connection of a BuildKit session, by either of the two ways that Docker has for it.
//!
//! `POST /session` is deprecated from API 1.53. An engine that has dropped it takes BuildKit's own
//! gRPC method on its socket, whose messages then carry the connection.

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

const CHUNK: usize = 64 << 10;

/// `headers` describe the session.
pub async fn dial(docker: &Docker, headers: HeaderMap) -> Result<Box<dyn Connection>> {
    let mut request = Request::post("/session")
        .header("host", "docker")
        .header("connection", "Upgrade")
        .header("upgrade", "h2c")
        .body(Empty::<Bytes>::new())?;
    request.headers_mut().extend(headers.clone());
    let answer = host::http::send(&*docker.host, &docker.socket, request).await?;
    let status = answer.status();
    if status == StatusCode::SWITCHING_PROTOCOLS {
        return Ok(Box::new(TokioIo::new(hyper::upgrade::on(answer).await?)));
    }
    dial_by_grpc(docker, headers).await.with_context(|| {
        format!(
            "Docker refused a BuildKit session ({status}): it must be 20.10 or later, with no \
             proxy before it that blocks /session. Nor did it take one by gRPC"
        )
    })
}

async fn dial_by_grpc(docker: &Docker, headers: HeaderMap) -> Result<Box<dyn Connection>> {
    let socket = TokioIo::new(docker.host.connect(&docker.socket).await?);
    let (sender, connection) = http2::handshake(TokioExecutor::new(), socket).await?;
    tokio::spawn(connection);
    let (near, far) = tokio::io::duplex(4 * CHUNK);
    let (reader, mut writer) = tokio::io::split(far);
    let outgoing = ReaderStream::with_capacity(reader, CHUNK)
        .map_while(|chunk| Some(BytesMessage { data: chunk.ok()?.into() }));
    let mut request = tonic::Request::new(outgoing);
    *request.metadata_mut() = MetadataMap::from_headers(headers);
    let mut control = ControlClient::with_origin(Http2(sender), Uri::from_static("http://docker"));
    let mut incoming = control.session(request).await?.into_inner();
    // When `near` is dropped, `outgoing` ends, and at that Docker ends `incoming`.
    tokio::spawn(async move {
        while let Ok(Some(message)) = incoming.message().await {
            writer.write_all(&message.data).await?;
        }
        writer.shutdown().await
    });
    Ok(Box::new(near))
}

/// One HTTP/2 connection, as tonic wants it.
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
