//! Routing for [`Topology::NamePerSlot`], where Caddy is on a Swarm's overlay network. No I/O.
//!
//! There, a port in a route file only identifies a slot, and Caddy finds the slot's tasks in DNS.
//! Only Caddy can reach a task, so it also relays Cutover's health checks from a private socket.

use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};

use super::names::{CONTAINER_DIR, file_placeholder, upstream_port_file};
use crate::host::{Address, Dialer, Host};
use crate::model::{Server, Slot, Topology};

const RELAY_SOCKET: &str = "door.sock";
/// The name of the relay's listener in Caddy's configuration.
pub const RELAY_LISTENER: &str = "cutover_door";

/// Where Caddy serves its probe route: on the relay's socket if it has one.
pub fn probe_address(server: &Server) -> Address {
    match server.topology() {
        Topology::PortPerInstance => Address::loopback(server.http_port),
        Topology::NamePerSlot => relay_address(server),
    }
}

fn relay_address(server: &Server) -> Address {
    Address::Unix(Path::new(&server.route_dir).with_file_name(RELAY_SOCKET))
}

/// A dialer for the instance that listens at `address`. On an overlay network it goes through the
/// relay, which carries only HTTP.
pub fn dialer(host: Arc<dyn Host>, server: &Server, address: Address) -> Dialer {
    match address {
        // The relay connects to the address that the PROXY header gives as the client's.
        Address::Tcp(task, port) if server.topology() == Topology::NamePerSlot => Dialer {
            host,
            address: relay_address(server),
            proxy_header: format!("PROXY TCP4 {task} {task} {port} {port}\r\n"),
        },
        address => Dialer { host, address, proxy_header: String::new() },
    }
}

/// The handler that proxies to the tasks of a slot. A request is retried on another task only if
/// no connection could be made.
pub fn reverse_proxy(server: &Server, app: &str, slot: Slot) -> Value {
    json!({
        "handler": "reverse_proxy",
        "dynamic_upstreams": {
            "source": "a",
            "name": format!("{}.", server.service_name(app, slot, None)),
            "port": file_placeholder(server, &upstream_port_file(app, slot)),
            // Swarm removes a task from DNS two seconds before its SIGTERM, so the result of a
            // lookup must expire sooner than that.
            "refresh": "250ms",
            "versions": {"ipv4": true, "ipv6": false},
        },
        "load_balancing": {"try_duration": "10s", "try_interval": "50ms"},
        "transport": {"protocol": "http", "dial_timeout": "1s"},
    })
}

/// The listener that relays Cutover's requests to tasks. It also serves the `probe` route.
pub fn relay(probe: Value) -> Value {
    let to_task = |http_version: &str| {
        json!([{
            "handler": "reverse_proxy",
            "upstreams": [{"dial": "{http.request.remote}"}],
            "headers": {
                "request": {"set": {"X-Forwarded-Proto": ["https"]}, "delete": ["X-Forwarded-For"]},
            },
            "transport": {
                "protocol": "http",
                "versions": [http_version],
                "keep_alive": {"enabled": false},
            },
        }])
    };
    json!({
        // The folder is private, so the socket in it can be open to a Cutover that is not root.
        "listen": [format!("unix/{CONTAINER_DIR}/{RELAY_SOCKET}|0666")],
        "listener_wrappers": [{"wrapper": "proxy_protocol"}],
        "protocols": ["h1", "h2c"],
        "automatic_https": {"disable": true},
        "routes": [
            probe,
            {"match": [{"protocol": "grpc"}], "handle": to_task("h2c")},
            {"handle": to_task("1.1")},
        ],
        // If a task is not listening, the caller gets no response, just as without a relay.
        "errors": {"routes": [
            {
                "match": [{"expression": "{http.error.message}.contains('dial tcp')"}],
                "handle": [{"handler": "static_response", "abort": true}],
            },
            {"handle": [{"handler": "static_response", "status_code": 502}]},
        ]},
    })
}
