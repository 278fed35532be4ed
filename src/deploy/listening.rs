//! Explains why an instance does not respond, from the ports that it is listening on.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use super::replica_set::ReplicaSet;
use crate::model::{RuntimeKind, Seat};

const EXEC_TIMEOUT: Duration = Duration::from_secs(10);
/// Where Docker's own DNS server listens inside a container.
const DOCKER_DNS: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 11);

/// Says why requests to the instance get no response. `error` is how the last one failed.
pub async fn diagnose(replica_set: &ReplicaSet<'_>, seat: &Seat, error: &str) -> String {
    let release = replica_set.release;
    if release.service.runtime == RuntimeKind::Systemd {
        let port = replica_set.app_server.port(seat).unwrap_or_default();
        if replica_set.app_server.host.is_listening(port).await {
            return no_http_response(port, error);
        }
        return format!(
            "nothing accepts connections on port {port} ({error}): the app must listen on the \
             port in PORT, and `health.timeout` gives it more time"
        );
    }
    let port = release.port().unwrap_or_default();
    let command = ["cat", "/proc/net/tcp", "/proc/net/tcp6"].map(String::from);
    let probe = replica_set.probe(seat);
    match tokio::time::timeout(EXEC_TIMEOUT, probe.run(&command)).await {
        Ok(Ok((_, table))) if table.contains("local_address") => {
            explain(&parse_listeners(&table), port, error)
        }
        // The image has no `cat`.
        _ => format!("{error}: see that the app listens on 0.0.0.0, port {port}"),
    }
}

fn no_http_response(port: u16, error: &str) -> String {
    format!("the app listens on port {port}, but has not answered a plain HTTP request ({error})")
}

fn explain(listeners: &[SocketAddr], port: u16, error: &str) -> String {
    let reachable: Vec<_> =
        listeners.iter().filter(|address| !address.ip().is_loopback()).collect();
    let on_port = listeners.iter().find(|address| address.port() == port);
    match (on_port, reachable.first(), listeners.first()) {
        _ if reachable.iter().any(|address| address.port() == port) => {
            no_http_response(port, error)
        }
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
                               it had is above, and `health.timeout` gives it more time"
            .into(),
    }
}

/// Parses the kernel's socket table, in which an address is 32-bit words in host byte order.
fn parse_listeners(table: &str) -> Vec<SocketAddr> {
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
            let explanation = explain(&parse_listeners(&table), 8000, "timed out");
            assert!(explanation.contains(message), "{local}: {explanation}");
        }
    }
}
