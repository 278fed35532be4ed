//! What differs on a Swarm, where Caddy is a container on the overlay network. No I/O.
//!
//! A port in a route file is only a slot's label there: Caddy looks the slot's service up by name.
//! And only Caddy can reach a task, so it relays Cutover's health checks from a private socket.

use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};

use super::own;
use crate::host::{Address, Dialer, Host};
use crate::model::{Server, Slot};

const SOCKET: &str = "door.sock";
/// The name of that socket's server in Caddy's configuration.
pub const RELAY: &str = "cutover_door";

/// The file beside the route files that holds the port of a slot's tasks, which can differ between releases.
pub fn port_file(app: &str, slot: Slot) -> String {
    format!(".{app}.{slot}")
}

/// Where Caddy answers Cutover's own questions.
pub fn private_address(server: &Server) -> Address {
    match server.swarm {
        Some(_) => Address::Unix(Path::new(&server.route_dir).with_file_name(SOCKET)),
        None => Address::loopback(server.http_port),
    }
}

/// The way to an instance that listens at `address`. On a Swarm it carries only HTTP.
pub fn dialer(host: Arc<dyn Host>, server: &Server, address: Address) -> Dialer {
    match address {
        // A line of the PROXY protocol, in which the task stands as the client.
        Address::Tcp(task, port) if server.swarm.is_some() => Dialer {
            host,
            address: private_address(server),
            greeting: format!("PROXY TCP4 {task} {task} {port} {port}\r\n"),
        },
        address => Dialer { host, address, greeting: String::new() },
    }
}

/// Swarm takes a task's name away two seconds before its SIGTERM, so a lookup must not be kept that long.
/// A request is tried on another task only if no connection could be made.
pub fn proxy(server: &Server, app: &str, slot: Slot) -> Value {
    json!({
        "handler": "reverse_proxy",
        "dynamic_upstreams": {
            "source": "a",
            "name": format!("{}.", server.service_name(app, slot, None)),
            "port": format!("{{file.{}/{}}}", own::route_dir(server), port_file(app, slot)),
            "refresh": "250ms",
            "versions": {"ipv4": true, "ipv6": false},
        },
        "load_balancing": {"try_duration": "10s", "try_interval": "50ms"},
        "transport": {"protocol": "http", "dial_timeout": "1s"},
    })
}

/// `probe` is the route that tells what the route files say.
pub fn relay(probe: Value) -> Value {
    let to_task = |versions: &[&str]| {
        json!([{
            "handler": "reverse_proxy",
            "upstreams": [{"dial": "{http.request.remote}"}],
            "headers": {"request": {"set": {"X-Forwarded-Proto": ["https"]}, "delete": ["X-Forwarded-For"]}},
            "transport": {"protocol": "http", "versions": versions, "keep_alive": {"enabled": false}},
        }])
    };
    // The folder is private, so the socket in it can be open to a Cutover that is not root.
    json!({
        "listen": [format!("unix/{}/{SOCKET}|0666", own::INSIDE)],
        "listener_wrappers": [{"wrapper": "proxy_protocol"}],
        "protocols": ["h1", "h2c"],
        "automatic_https": {"disable": true},
        "routes": [
            probe,
            {"match": [{"protocol": "grpc"}], "handle": to_task(&["h2c"])},
            {"handle": to_task(&["1.1"])},
        ],
        // A task that does not listen gives no answer, as it would with no relay between.
        "errors": {"routes": [
            {
                "match": [{"expression": "{http.error.message}.contains('dial tcp')"}],
                "handle": [{"handler": "static_response", "abort": true}],
            },
            {"handle": [{"handler": "static_response", "status_code": 502}]},
        ]},
    })
}
