//! Health checks of one instance, asked directly and not through Caddy.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Full, Limited};
use hyper_util::rt::{TokioExecutor, TokioIo};

use super::crew::Crew;
use crate::host::{self, Address};
use crate::model::{HealthKind, Seat, text};
use crate::runtime::{Instance, shell_command};

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const PROBE_TIME: Duration = Duration::from_secs(10);

/// Whether the answer passes, and the answer in words.
type Answer = (bool, String);

/// Probes until an answer passes. If none does, the error is the last answer, if there was any.
pub async fn until_passed(
    crew: &Crew<'_>,
    seat: &Seat,
    patience: Duration,
) -> Result<String, Option<String>> {
    let began = Instant::now();
    let mut last = None;
    while let Some(left) = patience.checked_sub(began.elapsed()) {
        match tokio::time::timeout(left.min(PROBE_TIME), once(crew, crew.target.instance(seat)))
            .await
        {
            Ok(Ok((true, answer))) => return Ok(answer),
            Ok(Ok((false, answer))) => last = Some(answer),
            _ => {}
        }
        // A tenth of the time so far: a quick app is seen at once, and a slow one is not pestered.
        tokio::time::sleep((began.elapsed() / 10).clamp(FIRST_PAUSE, LONGEST_PAUSE)).await;
    }
    Err(last)
}

async fn once(crew: &Crew<'_>, instance: Instance<'_>) -> Result<Answer> {
    let address = Address::loopback(instance.port.context("the instance has no port")?);
    let domain = instance
        .app
        .domains
        .first()
        .map_or("localhost".into(), |domain| domain.replace('*', "health"));
    match crew.release.service.health.kind() {
        HealthKind::Http => http(crew, &address, &domain).await,
        HealthKind::Grpc => grpc(crew, &address, &domain).await,
        HealthKind::Command => command(crew, instance).await,
        // Docker's port proxy accepts connections whether or not anything listens behind it.
        HealthKind::Tcp => {
            crew.target.host.connect(&crew.runtime.own_address(instance).await?).await?;
            Ok((true, "it accepts connections".into()))
        }
    }
}

async fn http(crew: &Crew<'_>, address: &Address, domain: &str) -> Result<Answer> {
    let set_path = crew.release.service.health.path.as_deref();
    let path = set_path.unwrap_or("/");
    // As a visitor's request would look: apps refuse unknown hosts, and redirect plain HTTP.
    let request = ::http::Request::get(path)
        .header("host", domain)
        .header("x-forwarded-host", domain)
        .header("x-forwarded-proto", "https")
        .header("accept", "*/*")
        .header("user-agent", "cutover-health")
        .body(Empty::<Bytes>::new())?;
    let answer = host::http::send(&*crew.target.host, address, request).await?;
    let status = answer.status();
    let passes = if set_path.is_some() { status.is_success() } else { status.as_u16() < 500 };
    let location = answer.headers().get("location").and_then(|location| location.to_str().ok());
    let location = location.map(|location| format!(", Location: {location}")).unwrap_or_default();
    Ok((passes, format!("GET {path} answered {status}{location}")))
}

/// `grpc.health.v1.Health/Check`, over HTTP/2 with no TLS.
async fn grpc(crew: &Crew<'_>, address: &Address, domain: &str) -> Result<Answer> {
    use bollard::grpc::build::health::{HealthCheckRequest, HealthCheckResponse};
    use prost::Message;

    let question = HealthCheckRequest {
        service: crew.release.service.health.service.clone().unwrap_or_default(),
    }
    .encode_to_vec();
    let frame = [&[0][..], &u32::try_from(question.len())?.to_be_bytes(), &question].concat();
    let request = ::http::Request::post(format!("http://{domain}/grpc.health.v1.Health/Check"))
        .header("content-type", "application/grpc")
        .header("te", "trailers")
        .body(Full::<Bytes>::from(frame))?;
    let stream = TokioIo::new(crew.target.host.connect(address).await?);
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), stream).await?;
    let _connection = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(connection));
    let (head, body) = sender.send_request(request).await?.into_parts();
    let body =
        Limited::new(body, 4096).collect().await.map_err(anyhow::Error::from_boxed)?.to_bytes();
    let Some(answer) = body.get(5..) else {
        let code = head.headers.get("grpc-status").and_then(|code| code.to_str().ok());
        return Ok((
            false,
            format!("the gRPC health check failed with status {}", code.unwrap_or("unknown")),
        ));
    };
    let status = HealthCheckResponse::decode(answer)?.status().as_str_name();
    Ok((status == "SERVING", format!("the gRPC health check answered {status}")))
}

async fn command(crew: &Crew<'_>, instance: Instance<'_>) -> Result<Answer> {
    let command = &shell_command(
        crew.release.service.health.command.as_ref().context("`health.command` is not set")?.text(),
    );
    let (code, out, errors) =
        host::collect(|sink| async move { crew.runtime.exec(instance, command, &[], &sink).await })
            .await;
    let (code, said) =
        (code?, text::shorten(String::from_utf8_lossy(&[out, errors].concat()).trim(), 200));
    Ok((code == 0, format!("the health command exited with code {code} {said}").trim_end().into()))
}
