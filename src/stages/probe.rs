//! Health checks of one instance, asked directly and not through Caddy.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use async_trait::async_trait;
use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Full, Limited};
use hyper_util::rt::{TokioExecutor, TokioIo};

use super::crew::Crew;
use crate::host::{self, Connection};
use crate::model::{Seat, text};
use crate::runtime::{Instance, shell_command};

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const PROBE_TIME: Duration = Duration::from_secs(10);

/// A way to tell whether an instance is well. An error counts as no answer.
#[async_trait]
pub trait HealthCheck: Send + Sync {
    /// It is asked again and again until it passes, and each time has 10 seconds.
    async fn check(&self, probe: &Probe<'_>) -> Result<Answer>;
}

/// What a [`HealthCheck`] found, in words for the log.
pub enum Answer {
    Passed(String),
    Failed(String),
}

impl Answer {
    fn of(passes: bool, words: String) -> Self {
        if passes { Self::Passed(words) } else { Self::Failed(words) }
    }
}

/// One instance, as a [`HealthCheck`] reaches it.
pub struct Probe<'a> {
    crew: &'a Crew<'a>,
    instance: Instance<'a>,
}

impl Probe<'_> {
    /// Runs shell commands inside the instance, and returns their exit code and output.
    pub async fn exec(&self, commands: &str) -> Result<(i64, String)> {
        let command = &shell_command(commands.into());
        let (code, out, errors) = host::collect(|sink| async move {
            self.crew.runtime.exec(self.instance, command, &[], &sink).await
        })
        .await;
        Ok((code?, String::from_utf8_lossy(&[out, errors].concat()).into()))
    }

    async fn open(&self) -> Result<Box<dyn Connection>> {
        Ok(self.crew.door(self.instance.seat).await?.open().await?)
    }

    fn domain(&self) -> String {
        self.instance
            .app
            .domains
            .first()
            .map_or("localhost".into(), |domain| domain.replace('*', "health"))
    }
}

enum BuiltIn {
    Http,
    Tcp,
    Grpc,
    Command,
}

pub fn built_in() -> [(&'static str, Arc<dyn HealthCheck>); 4] {
    let checks = [
        ("http", BuiltIn::Http),
        ("tcp", BuiltIn::Tcp),
        ("grpc", BuiltIn::Grpc),
        ("command", BuiltIn::Command),
    ];
    checks.map(|(name, check)| (name, Arc::new(check) as _))
}

#[async_trait]
impl HealthCheck for BuiltIn {
    async fn check(&self, probe: &Probe<'_>) -> Result<Answer> {
        let crew = probe.crew;
        match self {
            Self::Http => http(crew, probe.open().await?, &probe.domain()).await,
            Self::Grpc => grpc(crew, probe.open().await?, &probe.domain()).await,
            Self::Command => {
                let script = crew
                    .release
                    .service
                    .health
                    .command
                    .as_ref()
                    .context("`health.command` is not set")?;
                let (code, said) = probe.exec(&script.text()).await?;
                let words = format!(
                    "the health command exited with code {code} {}",
                    text::shorten(said.trim(), 200)
                );
                Ok(Answer::of(code == 0, words.trim_end().into()))
            }
            // The relay answers with something once it has connected.
            Self::Tcp if crew.target.server.swarm.is_some() => {
                http(crew, probe.open().await?, &probe.domain()).await?;
                Ok(Answer::Passed("it accepts connections".into()))
            }
            // Docker's port proxy accepts connections whether or not anything listens behind it.
            Self::Tcp => {
                crew.target.host.connect(&crew.runtime.own_address(probe.instance).await?).await?;
                Ok(Answer::Passed("it accepts connections".into()))
            }
        }
    }
}

/// Probes until an answer passes. If none does, the error is the last answer, if there was any.
pub async fn until_passed(
    crew: &Crew<'_>,
    seat: &Seat,
    patience: Duration,
) -> Result<String, Option<String>> {
    let kind = crew.release.service.health.kind();
    let check = crew.target.adapters.parts.health_checks.get(kind);
    let check = check.ok_or_else(|| format!("this program has no health check `{kind}`"))?;
    let (probe, began) = (Probe { crew, instance: crew.target.instance(seat) }, Instant::now());
    let mut last = None;
    while let Some(left) = patience.checked_sub(began.elapsed()) {
        match tokio::time::timeout(left.min(PROBE_TIME), check.check(&probe)).await {
            Ok(Ok(Answer::Passed(answer))) => return Ok(answer),
            Ok(Ok(Answer::Failed(answer))) => last = Some(answer),
            _ => {}
        }
        // A tenth of the time so far: a quick app is seen at once, and a slow one is not pestered.
        tokio::time::sleep((began.elapsed() / 10).clamp(FIRST_PAUSE, LONGEST_PAUSE)).await;
    }
    Err(last)
}

async fn http(crew: &Crew<'_>, connection: Box<dyn Connection>, domain: &str) -> Result<Answer> {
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
    let answer = host::http::send_on(connection, request).await?;
    let status = answer.status();
    let passes = if set_path.is_some() { status.is_success() } else { status.as_u16() < 500 };
    let location = answer.headers().get("location").and_then(|location| location.to_str().ok());
    let location = location.map(|location| format!(", Location: {location}")).unwrap_or_default();
    Ok(Answer::of(passes, format!("GET {path} answered {status}{location}")))
}

/// `grpc.health.v1.Health/Check`, over HTTP/2 with no TLS.
async fn grpc(crew: &Crew<'_>, connection: Box<dyn Connection>, domain: &str) -> Result<Answer> {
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
    let stream = TokioIo::new(connection);
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), stream).await?;
    let _connection = tokio_util::task::AbortOnDropHandle::new(tokio::spawn(connection));
    let (head, body) = sender.send_request(request).await?.into_parts();
    let body =
        Limited::new(body, 4096).collect().await.map_err(anyhow::Error::from_boxed)?.to_bytes();
    let Some(answer) = body.get(5..) else {
        let code = head.headers.get("grpc-status").and_then(|code| code.to_str().ok());
        return Ok(Answer::Failed(format!(
            "the gRPC health check failed with status {}",
            code.unwrap_or("unknown")
        )));
    };
    let status = HealthCheckResponse::decode(answer)?.status().as_str_name();
    Ok(Answer::of(status == "SERVING", format!("the gRPC health check answered {status}")))
}
