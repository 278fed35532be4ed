//! Waits for an instance to become healthy, shows its output meanwhile, and says why it did not.

use std::time::Duration;

use anyhow::Result;
use futures_util::future::try_join_all;
use tokio::sync::mpsc;

use super::probe::Unhealthy;
use super::replica_set::ReplicaSet;
use super::{Fault, listening};
use crate::host::{Chunk, Output};
use crate::model::Seat;
use crate::runtime::LogRequest;

const EXIT_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A worker has no port to check, so it is healthy once it has stayed up this long.
const WORKER_MIN_UPTIME: Duration = Duration::from_secs(2);
/// How long to wait before showing an instance's output. If it is healthy sooner, that saves a
/// connection to its server.
const OUTPUT_DELAY: Duration = Duration::from_secs(3);
/// After a failure, how long to wait for the instance's last output.
const OUTPUT_TIMEOUT: Duration = Duration::from_secs(1);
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
        tokio::time::sleep(WORKER_MIN_UPTIME).await;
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
    let mut outcome = std::pin::pin!(async {
        let answer = tokio::select! {
            reason = replica_set.wait_for_exit(seat, EXIT_POLL_INTERVAL) => {
                Err(Fault(exit_message(&reason?)).into())
            }
            answer = checks => answer,
        }?;
        out.say(&format!("{seat} on {}: {answer}", replica_set.app_server.server.name));
        anyhow::Ok(())
    });
    if let Ok(outcome) = tokio::time::timeout(OUTPUT_DELAY, &mut outcome).await {
        if outcome.is_err() {
            show_output(replica_set, seat, OutputMode::Snapshot, out).await;
        }
        return outcome;
    }
    let mut output = std::pin::pin!(show_output(replica_set, seat, OutputMode::Follow, out));
    let outcome = tokio::select! {
        () = &mut output => return outcome.await,
        outcome = &mut outcome => outcome,
    };
    if outcome.is_err() {
        tokio::time::timeout(OUTPUT_TIMEOUT, output).await.ok();
    }
    outcome
}

fn exit_message(reason: &str) -> String {
    let advice = match reason {
        "exited with code 0" => ": its command must stay in the foreground",
        "exited with code 126" => ": its command is not executable",
        "exited with code 127" => ": its command was not found",
        "ran out of memory" => ": raise `service.memory`",
        _ => "",
    };
    format!("the new instance {reason}{advice}")
}

/// Copies the instance's standard output and error to `out`, in the order that they were written.
async fn show_output(
    replica_set: &ReplicaSet<'_>,
    seat: &Seat,
    mode: OutputMode,
    out: &dyn Output,
) {
    let request = LogRequest { lines: MAX_OUTPUT_LINES, follow: mode == OutputMode::Follow };
    let (sink, mut chunks) = mpsc::channel(16);
    let instance = replica_set.app_server.instance(seat);
    let read = async move { replica_set.runtime.logs(&instance, request, &sink).await };
    let write = async {
        let mut heading =
            Some(format!("the output of {seat} on {}:", replica_set.app_server.server.name));
        while let Some(Chunk::Out(bytes) | Chunk::Err(bytes)) = chunks.recv().await {
            if let Some(heading) = heading.take() {
                out.say(&heading);
            }
            out.write(&bytes);
        }
    };
    if let (Err(error), ()) = tokio::join!(read, write) {
        out.say(&format!("the output of {seat} cannot be read: {error:#}"));
    }
}
