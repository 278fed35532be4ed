//! Waits for an instance to become healthy, shows its output meanwhile, and says why it did not.

use std::pin::pin;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::try_join_all;
use tokio::sync::mpsc;

use super::probe::Unhealthy;
use super::replica_set::ReplicaSet;
use super::{ExitDetector, Fault, listening};
use crate::host::{Chunk, Output, test_timeouts};
use crate::model::Seat;
use crate::runtime::LogRequest;

const EXIT_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A worker has no port to check, so it is healthy once it has stayed up this long.
const WORKER_MIN_UPTIME: Duration = Duration::from_secs(2);
/// How long to wait before showing an instance's output. If it is healthy sooner, that saves a
/// connection to its server.
const OUTPUT_DELAY: Duration = Duration::from_secs(3);
/// After a failure, how long to go on following the instance's output.
const OUTPUT_TIMEOUT: Duration = Duration::from_secs(1);
/// After a failure, how long to wait for the instance's output if none has been shown yet.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_OUTPUT_LINES: u32 = 100;

/// How much of an instance's output to show.
#[derive(Clone, Copy, PartialEq)]
enum OutputMode {
    /// Only what the instance has written so far.
    Snapshot,
    /// Also whatever the instance goes on to write.
    Follow,
}

/// Waits for the instances to pass their health check. Fails with a [`Fault`] as soon as one of
/// them has exited, or has not passed in time.
pub async fn wait_until_healthy(
    replica_set: &ReplicaSet<'_>,
    seats: &[Seat],
    out: &dyn Output,
) -> Result<()> {
    let wait = |seat| watch(replica_set, seat, out, check(replica_set, seat));
    try_join_all(seats.iter().map(wait)).await?;
    Ok(())
}

/// Waits for the instance to pass its health check. Returns the check's message, or fails with a
/// [`Fault`].
pub async fn check(replica_set: &ReplicaSet<'_>, seat: &Seat) -> Result<String> {
    if !seat.is_web() {
        let mut detector = ExitDetector::new(replica_set, seat);
        fail_if_exited(&mut detector).await?;
        tokio::time::sleep(WORKER_MIN_UPTIME).await;
        fail_if_exited(&mut detector).await?;
        return Ok("it stays up".into());
    }
    let timeout = replica_set.release.health_timeout();
    let problem = match replica_set.check_health(seat, timeout.0).await {
        Ok(answer) => return Ok(answer),
        Err(Unhealthy::Answered(answer)) => format!("not healthy within {timeout}: {answer}"),
        Err(Unhealthy::NoAnswer(error)) => match replica_set.release.service.health.kind() {
            "http" | "tcp" | "grpc" => {
                let cause = listening::diagnose(replica_set, seat, &error).await;
                format!("no answer within {timeout}: {cause}")
            }
            _ => format!("the health check gave no result within {timeout}: {error}"),
        },
    };
    Err(Fault(problem).into())
}

/// Waits for `checks`, and fails at once if the instance exits. If they fail or are slow, the
/// instance's output goes to `out`.
pub async fn watch(
    replica_set: &ReplicaSet<'_>,
    seat: &Seat,
    out: &dyn Output,
    checks: impl Future<Output = Result<String>>,
) -> Result<()> {
    let mut outcome = pin!(async {
        let answer = tokio::select! {
            error = wait_for_exit(replica_set, seat) => Err(error),
            answer = checks => answer,
        }?;
        out.say(&format!("{seat} on {}: {answer}", replica_set.app_server.server.name));
        anyhow::Ok(())
    });
    let mut output = InstanceOutput { replica_set, seat, out, has_begun: false };
    let delay = test_timeouts::get("output-delay", OUTPUT_DELAY);
    let outcome = match tokio::time::timeout(delay, &mut outcome).await {
        Ok(outcome) => outcome,
        Err(_) => output.follow_during(outcome).await,
    };
    // Following may have shown nothing only because the server was slow to respond.
    if outcome.as_ref().is_err_and(|error| error.is::<Fault>()) && !output.has_begun {
        tokio::time::timeout(SNAPSHOT_TIMEOUT, output.show(OutputMode::Snapshot)).await.ok();
    }
    outcome
}

/// Returns an error once the instance has exited, or cannot be inspected.
async fn wait_for_exit(replica_set: &ReplicaSet<'_>, seat: &Seat) -> anyhow::Error {
    let mut detector = ExitDetector::new(replica_set, seat);
    loop {
        tokio::time::sleep(EXIT_POLL_INTERVAL).await;
        if let Err(error) = fail_if_exited(&mut detector).await {
            return error;
        }
    }
}

async fn fail_if_exited(detector: &mut ExitDetector<'_>) -> Result<()> {
    let Some(reason) = detector.check().await? else { return Ok(()) };
    let advice = match reason.as_str() {
        "exited with code 0" => ": its command must stay in the foreground",
        "exited with code 126" => ": its command is not executable",
        "exited with code 127" => ": its command was not found",
        "ran out of memory" => ": raise `service.memory`",
        _ => "",
    };
    Err(Fault(format!("the new instance {reason}{advice}")).into())
}

/// Copies an instance's standard output and error to `out`, in the order that they were written.
struct InstanceOutput<'a> {
    replica_set: &'a ReplicaSet<'a>,
    seat: &'a Seat,
    out: &'a dyn Output,
    /// Whether any output has been shown.
    has_begun: bool,
}

impl InstanceOutput<'_> {
    /// Shows the output until `checks` have passed, or until a moment after they have failed.
    async fn follow_during(&mut self, checks: impl Future<Output = Result<()>>) -> Result<()> {
        let mut checks = pin!(checks);
        let mut following = pin!(self.show(OutputMode::Follow));
        let outcome = tokio::select! {
            () = &mut following => return checks.await,
            outcome = &mut checks => outcome,
        };
        if outcome.is_err() {
            tokio::time::timeout(OUTPUT_TIMEOUT, following).await.ok();
        }
        outcome
    }

    async fn show(&mut self, mode: OutputMode) {
        let Self { replica_set, seat, out, .. } = *self;
        let request = LogRequest { lines: MAX_OUTPUT_LINES, follow: mode == OutputMode::Follow };
        let (sink, mut chunks) = mpsc::channel(16);
        let instance = replica_set.app_server.instance(seat);
        let read = async move { replica_set.runtime.logs(&instance, request, &sink).await };
        let write = async {
            while let Some(Chunk::Out(bytes) | Chunk::Err(bytes)) = chunks.recv().await {
                if !self.has_begun {
                    self.has_begun = true;
                    let server = &replica_set.app_server.server.name;
                    out.say(&format!("the output of {seat} on {server}:"));
                }
                out.write(&bytes);
            }
        };
        if let (Err(error), ()) = tokio::join!(read, write) {
            out.say(&format!("the output of {seat} cannot be read: {error:#}"));
        }
    }
}
