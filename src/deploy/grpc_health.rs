//! A client for the standard gRPC health check, over HTTP/2 without TLS.

use anyhow::Result;
use bollard::grpc::build::health::{HealthCheckRequest, HealthCheckResponse};
use bytes::Bytes;
use http::Request;
use http_body_util::{BodyExt, Full, Limited};
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use prost::Message;
use tokio_util::task::AbortOnDropHandle;

use super::health_answer::Answer;
use crate::host::Connection;

/// A gRPC frame starts with a one-byte compression flag and a four-byte length.
const FRAME_HEADER_BYTES: usize = 5;
const MAX_RESPONSE_BYTES: usize = 4096;

/// Calls `grpc.health.v1.Health/Check` for `service`. Passes if the status is `SERVING`.
pub async fn check(
    connection: Box<dyn Connection>,
    domain: &str,
    service: String,
) -> Result<Answer> {
    let payload = HealthCheckRequest { service }.encode_to_vec();
    let frame = [&[0][..], &u32::try_from(payload.len())?.to_be_bytes(), &payload].concat();
    let request = Request::post(format!("http://{domain}/grpc.health.v1.Health/Check"))
        .header("content-type", "application/grpc")
        .header("te", "trailers")
        .body(Full::<Bytes>::from(frame))?;

    let (mut sender, connection) =
        http2::handshake(TokioExecutor::new(), TokioIo::new(connection)).await?;
    let _connection = AbortOnDropHandle::new(tokio::spawn(connection));
    let (head, body) = sender.send_request(request).await?.into_parts();
    let body = Limited::new(body, MAX_RESPONSE_BYTES).collect().await;
    let body = body.map_err(anyhow::Error::from_boxed)?.to_bytes();

    let Some(payload) = body.get(FRAME_HEADER_BYTES..) else {
        let code = head.headers.get("grpc-status").and_then(|code| code.to_str().ok());
        let code = code.unwrap_or("unknown");
        return Ok(Answer::Failed(format!("the gRPC health check failed with status {code}")));
    };
    let status = HealthCheckResponse::decode(payload)?.status().as_str_name();
    let message = format!("the gRPC health check answered {status}");
    Ok(if status == "SERVING" { Answer::Passed(message) } else { Answer::Failed(message) })
}
