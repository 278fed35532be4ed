//! Waits for an instance to become healthy, shows its output meanwhile, and says why it did not.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::Result;
use tokio::sync::mpsc;

use super::Fault;
use super::probe::{self, Probe, Unhealthy};
use super::replica_set::ReplicaSet;
use crate::host::{Chunk, Output};
use crate::model::{RuntimeKind, Seat};

const EXIT_POLL: Duration = Duration::from_millis(100);
/// A worker has no port to ask, so it is healthy once it has stayed up this long.
const WORKER_PROBATION: Duration = Duration::from_secs(2);
/// An instance that is healthy by then has no output shown, which spares a connection to its server.
const OUTPUT_DELAY: Duration = Duration::from_secs(3);
/// After a failure, the time that the instance's last output has to arrive.
const OUTPUT_TIMEOUT: Duration = Duration::from_secs(1);
const LAST_LINES: u32 = 100;
const DIAGNOSIS_TIMEOUT: Duration = Duration::from_secs(10);
/// Where Docker's own DNS server listens inside a container.
const DOCKER_DNS: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 11);

/// The instance's own health check. Returns what it answered, or fails with a [`Fault`].
pub async fn check(replica_set: &ReplicaSet<'_>, seat: &Seat) -> Result<String> {
    if !seat.is_web() {
        tokio::time::sleep(WORKER_PROBATION).await;
        return Ok("it stays up".into());
    }
    let timeout = replica_set.release.health_timeout();
    let problem = match probe::until_passed(replica_set, seat, timeout.0).await {
        Ok(answer) => return Ok(answer),
        Err(Unhealthy::Answered(answer)) => format!("not healthy within {timeout}: {answer}"),
        Err(Unhealthy::NoAnswer(error)) => match replica_set.release.service.health.kind() {
            "http" | "tcp" | "grpc" => {
                format!(
                    "no answer within {timeout}: {}",
                    why_silent(replica_set, seat, &error).await
                )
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
            how = replica_set.exit(seat, EXIT_POLL) => Err(Fault(exit_message(&how?)).into()),
            answer = checks => answer,
        }?;
        out.say(&format!("{seat} on {}: {answer}", replica_set.target.server.name));
        anyhow::Ok(())
    });
    if let Ok(outcome) = tokio::time::timeout(OUTPUT_DELAY, &mut outcome).await {
        if outcome.is_err() {
            show_output(replica_set, seat, false, out).await;
        }
        return outcome;
    }
    let mut output = std::pin::pin!(show_output(replica_set, seat, true, out));
    let outcome = tokio::select! {
        () = &mut output => return outcome.await,
        outcome = &mut outcome => outcome,
    };
    if outcome.is_err() {
        tokio::time::timeout(OUTPUT_TIMEOUT, output).await.ok();
    }
    outcome
}

fn exit_message(how: &str) -> String {
    let advice = match how {
        "exited with code 0" => ": its command must stay in the foreground",
        "exited with code 126" => ": its command is not executable",
        "exited with code 127" => ": its command was not found",
        "ran out of memory" => ": raise `service.memory`",
        _ => "",
    };
    format!("the new instance {how}{advice}")
}

/// Both of the instance's streams, in the order in which they were written.
async fn show_output(replica_set: &ReplicaSet<'_>, seat: &Seat, follow: bool, out: &dyn Output) {
    let (sink, mut pieces) = mpsc::channel(16);
    let instance = replica_set.target.instance(seat);
    let read = async move { replica_set.runtime.logs(instance, LAST_LINES, follow, &sink).await };
    let write = async {
        let mut heading =
            Some(format!("the output of {seat} on {}:", replica_set.target.server.name));
        while let Some(Chunk::Out(bytes) | Chunk::Err(bytes)) = pieces.recv().await {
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

/// Why a request got no answer. `error` is how the last one failed.
pub async fn why_silent(replica_set: &ReplicaSet<'_>, seat: &Seat, error: &str) -> String {
    let release = replica_set.release;
    if release.service.runtime == RuntimeKind::Systemd {
        let port = replica_set.target.instance(seat).port.unwrap_or_default();
        if replica_set.target.host.is_listening(port).await {
            return accepts_only(port, error);
        }
        return format!(
            "nothing accepts connections on port {port} ({error}): the app must listen on the \
             port in PORT, and `health.timeout` gives it longer"
        );
    }
    let port = release.port().unwrap_or_default();
    let command = ["cat", "/proc/net/tcp", "/proc/net/tcp6"].map(String::from);
    let probe = Probe::new(replica_set, seat);
    match tokio::time::timeout(DIAGNOSIS_TIMEOUT, probe.run(&command)).await {
        Ok(Ok((_, table))) if table.contains("local_address") => {
            explain(&listeners(&table), port, error)
        }
        // The image has no `cat`.
        _ => format!("{error}: see that the app listens on 0.0.0.0, port {port}"),
    }
}

fn accepts_only(port: u16, error: &str) -> String {
    format!("the app listens on port {port}, but has not answered a plain HTTP request ({error})")
}

fn explain(listeners: &[SocketAddr], port: u16, error: &str) -> String {
    let open: Vec<_> = listeners.iter().filter(|address| !address.ip().is_loopback()).collect();
    let on_port = listeners.iter().find(|address| address.port() == port);
    match (on_port, open.first(), listeners.first()) {
        _ if open.iter().any(|address| address.port() == port) => accepts_only(port, error),
        (Some(address), ..) | (None, None, Some(address)) => format!(
            "the app listens on {address}, which only its own container can reach: \
             it must listen on 0.0.0.0, port {port}"
        ),
        (None, Some(other), _) => format!(
            "the app listens on port {0}, and not on {port}: have it read PORT, or set \
             `service.port: {0}`",
            other.port()
        ),
        (None, None, None) => "the app has not begun to listen on any port: any output that \
                               it had is above, and `health.timeout` gives it longer"
            .into(),
    }
}

/// Reads the kernel's table of sockets, which has an address as 32-bit words in host order.
fn listeners(table: &str) -> Vec<SocketAddr> {
    const LISTENING: &str = "0A";
    let listener = |line: &str| {
        let [_, local, _, LISTENING, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            return None;
        };
        let (address, port) = local.split_once(':')?;
        let mut bytes = hex::decode(address).ok()?;
        bytes.chunks_mut(4).for_each(<[u8]>::reverse);
        let address = match <[u8; 4]>::try_from(bytes.as_slice()) {
            Ok(bytes) => IpAddr::from(bytes),
            Err(_) => Ipv6Addr::from(<[u8; 16]>::try_from(bytes).ok()?).to_canonical(),
        };
        Some(SocketAddr::new(address, u16::from_str_radix(port, 16).ok()?))
    };
    table.lines().filter_map(listener).filter(|address| address.ip() != DOCKER_DNS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_way_of_not_listening_has_its_own_message() {
        let ipv6_loopback = "00000000000000000000000001000000:1F40";
        for (local, state, message) in [
            ("00000000:1F40", "0A", "listens on port 8000, but has not answered"),
            ("0100007F:1F40", "0A", "listens on 127.0.0.1:8000, which only"),
            (ipv6_loopback, "0A", "listens on [::1]:8000, which only"),
            ("00000000:0BB8", "0A", "set `service.port: 3000`"),
            ("0B00007F:A001", "0A", "not begun to listen"),
            ("020011AC:1F40", "01", "not begun to listen"),
        ] {
            let table =
                format!("sl local_address rem_address st\n 0: {local} 00000000:0000 {state} 0");
            let said = explain(&listeners(&table), 8000, "timed out");
            assert!(said.contains(message), "{local}: {said}");
        }
    }
}
