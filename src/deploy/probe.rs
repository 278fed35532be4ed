//! The health checks of one instance. They contact the instance directly, and not through Caddy.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use async_trait::async_trait;
use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body_util::Empty;
use hyper::body::Incoming;

pub use super::health_answer::Answer;
use super::{grpc_health, host_names};
use crate::host::{self, Connection, Dialer, Host};
use crate::model::{Release, Server, Topology, text};
use crate::router;
use crate::runtime::{Instance, Runtime, shell};

const MIN_RETRY_DELAY: Duration = Duration::from_millis(5);
const MAX_RETRY_DELAY: Duration = Duration::from_millis(500);
const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(10);
pub const TIMED_OUT: &str = "it timed out";

/// A kind of health check, which a pipeline selects with `service.health.kind`.
#[async_trait]
pub trait HealthCheck: Send + Sync {
    /// Checks one instance once.
    ///
    /// Cutover repeats the call until it passes or the time for the health check is up, and
    /// cancels any call that takes more than 10 seconds. Return [`Answer::Failed`] if the instance
    /// responded but is unhealthy. An error counts as no response.
    async fn check(&self, probe: &Probe<'_>) -> Result<Answer>;
}

/// A [`HealthCheck`]'s access to the instance that it checks.
pub struct Probe<'a> {
    pub(super) runtime: &'a dyn Runtime,
    pub(super) host: &'a Arc<dyn Host>,
    pub(super) server: &'a Server,
    pub(super) release: &'a Release,
    pub(super) instance: Instance<'a>,
}

impl Probe<'_> {
    /// Runs shell commands inside the instance. Returns their exit code, and their standard output
    /// followed by their standard error. A non-zero exit code is not an error.
    pub async fn exec(&self, commands: &str) -> Result<(i64, String)> {
        self.run(&shell::shell_command(commands.into())).await
    }

    pub(crate) async fn run(&self, command: &[String]) -> Result<(i64, String)> {
        let (code, out, errors) = host::collect(|sink| async move {
            self.runtime.exec(&self.instance, command, &[], &sink).await
        })
        .await;
        Ok((code?, String::from_utf8_lossy(&[out, errors].concat()).into()))
    }

    /// Passes if the command exits with 0. `name` is what the log calls it.
    async fn check_command(&self, name: &str, command: &[String]) -> Result<Answer> {
        let (code, output) = self.run(command).await?;
        let message =
            format!("{name} exited with code {code} {}", text::shorten(output.trim(), 200));
        let message = message.trim_end().into();
        Ok(if code == 0 { Answer::Passed(message) } else { Answer::Failed(message) })
    }

    /// Runs the image's `HEALTHCHECK` now. Docker would wait for its interval first.
    pub(crate) async fn image_check(&self) -> Result<Answer> {
        let check = self.release.artifact.health_check.as_ref();
        let command = &check.context("the image has no HEALTHCHECK")?.command;
        let text = shell::shell_text(command).map_or(command.join(" "), String::from);
        let name = format!("the image's HEALTHCHECK ({})", text::shorten(&text, 100));
        self.check_command(&name, command).await
    }

    /// Returns a way to open connections to the instance, which must be a web instance.
    pub(crate) async fn dialer(&self) -> Result<Dialer> {
        let address = self.runtime.dial_address(&self.instance).await?;
        Ok(router::dialer(self.host.clone(), self.server, address))
    }

    async fn connect(&self) -> Result<Box<dyn Connection>> {
        Ok(self.dialer().await?.open().await?)
    }

    fn domain(&self) -> String {
        host_names::domains(self.instance.app).swap_remove(0)
    }

    /// Sends a request with the headers that a visitor's would have, because apps reject unknown
    /// hosts and redirect plain HTTP.
    pub(crate) async fn get(&self, domain: &str, path: &str) -> Result<Response<Incoming>> {
        let request = Request::get(path)
            .header("host", domain)
            .header("x-forwarded-host", domain)
            .header("x-forwarded-proto", "https")
            .header("accept", "*/*")
            .header("user-agent", "cutover-health")
            .body(Empty::<Bytes>::new())?;
        Ok(host::http::send_on(self.connect().await?, request).await?)
    }

    /// With `health.path` set, only a 2xx status passes. Without it, any status below 500 does.
    async fn http(&self) -> Result<Answer> {
        let health_path = self.release.service.health.path.as_deref();
        let path = health_path.unwrap_or("/");
        let domain = self.domain();
        let response = self.get(&domain, path).await?;
        let status = response.status();
        let mut message = format!("GET {path} answered {status}");
        if let Some(Ok(location)) = response.headers().get("location").map(|value| value.to_str()) {
            message += &format!(", Location: {location}");
        }
        let passes =
            if health_path.is_some() { status.is_success() } else { status.as_u16() < 500 };
        if passes {
            return Ok(Answer::Passed(message));
        }
        if let Some(advice) = host_names::host_advice(status.as_u16(), &domain) {
            message += &format!(": {advice}");
        } else if status == StatusCode::NOT_FOUND {
            message += ": see that `health.path` is right";
        }
        Ok(Answer::Failed(message))
    }

    pub(crate) async fn grpc(&self) -> Result<Answer> {
        let service = self.release.service.health.service.clone().unwrap_or_default();
        grpc_health::check(self.connect().await?, &self.domain(), service).await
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
        match self {
            Self::Http => probe.http().await,
            Self::Grpc => probe.grpc().await,
            Self::Image => probe.image_check().await,
            Self::Command => {
                let command = probe.release.service.health.command.as_ref();
                let line = shell::command_line(command.context("`health.command` is not set")?);
                probe.check_command("the health command", &line).await
            }
            // An overlay network is reached through a relay, which responds only once connected.
            Self::Tcp if probe.server.topology() == Topology::NamePerSlot => {
                probe.http().await?;
                Ok(Answer::Passed("it accepts connections".into()))
            }
            // This connects to the instance's own address, because Docker's port proxy accepts
            // connections whether or not anything listens behind it.
            Self::Tcp => {
                let address = probe.runtime.own_address(&probe.instance).await?;
                probe.host.connect(&address).await?;
                Ok(Answer::Passed("it accepts connections".into()))
            }
        }
    }
}

/// Why an instance has not passed its health check.
pub enum Unhealthy {
    /// The instance responded, and this is the message of the last failed check.
    Answered(String),
    /// The instance never responded, and this is the error of the last attempt.
    NoAnswer(String),
}

/// Repeats a health check until it passes, and returns the message that it passed with.
pub(super) async fn until_passed(
    check: &dyn HealthCheck,
    probe: &Probe<'_>,
    timeout: Duration,
) -> Result<String, Unhealthy> {
    let started = Instant::now();
    let mut last_answer = None;
    let mut last_error = None;
    while let Some(remaining) = timeout.checked_sub(started.elapsed()) {
        match tokio::time::timeout(remaining.min(ATTEMPT_TIMEOUT), check.check(probe)).await {
            Ok(Ok(Answer::Passed(answer))) => return Ok(answer),
            Ok(Ok(Answer::Failed(answer))) => last_answer = Some(answer),
            Ok(Err(error)) => last_error = Some(format!("{error:#}")),
            Err(_) if remaining > MAX_RETRY_DELAY => last_error = None,
            // The last attempt had only a moment, so its timeout says less than the earlier error.
            Err(_) => {}
        }
        // The delay is a tenth of the time so far. So a quick app is seen to be healthy at once,
        // and a slow one is not flooded with checks.
        tokio::time::sleep((started.elapsed() / 10).clamp(MIN_RETRY_DELAY, MAX_RETRY_DELAY)).await;
    }
    Err(match last_answer {
        Some(answer) => Unhealthy::Answered(answer),
        None => Unhealthy::NoAnswer(last_error.unwrap_or(TIMED_OUT.into())),
    })
}
