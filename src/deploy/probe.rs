//! Health checks of one instance, asked directly and not through Caddy.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use async_trait::async_trait;
use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Empty, Full, Limited};
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};

use super::page_check;
use super::replica_set::ReplicaSet;
use crate::host::{self, Connection};
use crate::model::{Seat, text};
use crate::runtime::{Instance, process};

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const PROBE_TIME: Duration = Duration::from_secs(10);
pub const TIMED_OUT: &str = "it timed out";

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
    replica_set: &'a ReplicaSet<'a>,
    instance: Instance<'a>,
}

impl<'a> Probe<'a> {
    pub(crate) fn new(replica_set: &'a ReplicaSet<'a>, seat: &'a Seat) -> Self {
        Self { replica_set, instance: replica_set.target.instance(seat) }
    }
}

impl Probe<'_> {
    /// Runs shell commands inside the instance, and returns their exit code and output.
    pub async fn exec(&self, commands: &str) -> Result<(i64, String)> {
        self.run(&process::shell_command(commands.into())).await
    }

    pub(crate) async fn run(&self, command: &[String]) -> Result<(i64, String)> {
        let (code, out, errors) = host::collect(|sink| async move {
            self.replica_set.runtime.exec(self.instance, command, &[], &sink).await
        })
        .await;
        Ok((code?, String::from_utf8_lossy(&[out, errors].concat()).into()))
    }

    /// Passes if the command exits with 0. `name` is what the log calls it.
    async fn check_command(&self, name: &str, command: &[String]) -> Result<Answer> {
        let (code, said) = self.run(command).await?;
        let words = format!("{name} exited with code {code} {}", text::shorten(said.trim(), 200));
        Ok(Answer::of(code == 0, words.trim_end().into()))
    }

    /// Runs the image's `HEALTHCHECK` now. Docker would wait for its interval first.
    pub(crate) async fn image_check(&self) -> Result<Answer> {
        let check = self.replica_set.release.artifact.health_check.as_ref();
        let command = &check.context("the image has no HEALTHCHECK")?.command;
        let text = process::shell_text(command).map_or(command.join(" "), String::from);
        let name = format!("the image's HEALTHCHECK ({})", text::shorten(&text, 100));
        self.check_command(&name, command).await
    }

    async fn open(&self) -> Result<Box<dyn Connection>> {
        Ok(self.replica_set.dialer(self.instance.seat).await?.open().await?)
    }

    fn domain(&self) -> String {
        page_check::domains(self.instance.app).swap_remove(0)
    }

    /// As a visitor's request would look: apps refuse unknown hosts, and redirect plain HTTP.
    pub(crate) async fn get(&self, domain: &str, path: &str) -> Result<Response<Incoming>> {
        let request = Request::get(path)
            .header("host", domain)
            .header("x-forwarded-host", domain)
            .header("x-forwarded-proto", "https")
            .header("accept", "*/*")
            .header("user-agent", "cutover-health")
            .body(Empty::<Bytes>::new())?;
        Ok(host::http::send_on(self.open().await?, request).await?)
    }

    async fn http(&self) -> Result<Answer> {
        let set_path = self.replica_set.release.service.health.path.as_deref();
        let (path, domain) = (set_path.unwrap_or("/"), self.domain());
        let answer = self.get(&domain, path).await?;
        let status = answer.status();
        let passes = if set_path.is_some() { status.is_success() } else { status.as_u16() < 500 };
        let mut words = format!("GET {path} answered {status}");
        if let Some(Ok(location)) = answer.headers().get("location").map(|value| value.to_str()) {
            words += &format!(", Location: {location}");
        }
        match page_check::host_advice(status.as_u16(), &domain) {
            _ if passes => {}
            Some(advice) => words += &format!(": {advice}"),
            None if status == StatusCode::NOT_FOUND => words += ": see that `health.path` is right",
            None => {}
        }
        Ok(Answer::of(passes, words))
    }

    pub(crate) async fn grpc(&self) -> Result<Answer> {
        grpc(self.replica_set, self.open().await?, &self.domain()).await
    }
}

enum BuiltIn {
    Http,
    Tcp,
    Grpc,
    Command,
    Image,
}

pub fn built_in() -> [(&'static str, Arc<dyn HealthCheck>); 5] {
    let checks = [
        ("http", BuiltIn::Http),
        ("tcp", BuiltIn::Tcp),
        ("grpc", BuiltIn::Grpc),
        ("command", BuiltIn::Command),
        ("image", BuiltIn::Image),
    ];
    checks.map(|(name, check)| (name, Arc::new(check) as _))
}

#[async_trait]
impl HealthCheck for BuiltIn {
    async fn check(&self, probe: &Probe<'_>) -> Result<Answer> {
        let replica_set = probe.replica_set;
        match self {
            Self::Http => probe.http().await,
            Self::Grpc => probe.grpc().await,
            Self::Image => probe.image_check().await,
            Self::Command => {
                let command = replica_set.release.service.health.command.as_ref();
                let line = process::command_line(command.context("`health.command` is not set")?);
                probe.check_command("the health command", &line).await
            }
            // The relay answers with something once it has connected.
            Self::Tcp if replica_set.target.server.swarm.is_some() => {
                probe.http().await?;
                Ok(Answer::Passed("it accepts connections".into()))
            }
            // Docker's port proxy accepts connections whether or not anything listens behind it.
            Self::Tcp => {
                replica_set
                    .target
                    .host
                    .connect(&replica_set.runtime.own_address(probe.instance).await?)
                    .await?;
                Ok(Answer::Passed("it accepts connections".into()))
            }
        }
    }
}

/// Why an instance has not passed its check.
pub enum Unhealthy {
    /// Its last answer.
    Answered(String),
    /// It gave none, and this is how the last try failed.
    NoAnswer(String),
}

/// Probes until an answer passes, and returns that answer.
pub async fn until_passed(
    replica_set: &ReplicaSet<'_>,
    seat: &Seat,
    patience: Duration,
) -> Result<String, Unhealthy> {
    let kind = replica_set.release.service.health.kind();
    let check = replica_set.target.services.plugins.health_checks.get(kind);
    let unknown = || Unhealthy::Answered(format!("this program has no health check `{kind}`"));
    let check = check.ok_or_else(unknown)?;
    let (probe, began) = (Probe::new(replica_set, seat), Instant::now());
    let (mut last_answer, mut last_error) = (None, None);
    while let Some(left) = patience.checked_sub(began.elapsed()) {
        match tokio::time::timeout(left.min(PROBE_TIME), check.check(&probe)).await {
            Ok(Ok(Answer::Passed(answer))) => return Ok(answer),
            Ok(Ok(Answer::Failed(answer))) => last_answer = Some(answer),
            Ok(Err(error)) => last_error = Some(format!("{error:#}")),
            // The last try may have had only a moment, and says less than the one before it.
            Err(_) if left > LONGEST_PAUSE => last_error = None,
            Err(_) => {}
        }
        // A tenth of the time so far: a quick app is seen at once, and a slow one is not pestered.
        tokio::time::sleep((began.elapsed() / 10).clamp(FIRST_PAUSE, LONGEST_PAUSE)).await;
    }
    let silent = Unhealthy::NoAnswer(last_error.unwrap_or(TIMED_OUT.into()));
    Err(last_answer.map_or(silent, Unhealthy::Answered))
}

/// `grpc.health.v1.Health/Check`, over HTTP/2 with no TLS.
async fn grpc(
    replica_set: &ReplicaSet<'_>,
    connection: Box<dyn Connection>,
    domain: &str,
) -> Result<Answer> {
    use bollard::grpc::build::health::{HealthCheckRequest, HealthCheckResponse};
    use prost::Message;

    let question = HealthCheckRequest {
        service: replica_set.release.service.health.service.clone().unwrap_or_default(),
    }
    .encode_to_vec();
    let frame = [&[0][..], &u32::try_from(question.len())?.to_be_bytes(), &question].concat();
    let request = Request::post(format!("http://{domain}/grpc.health.v1.Health/Check"))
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
