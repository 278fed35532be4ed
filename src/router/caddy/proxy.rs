//! The handlers that send one site's requests to the ports in its route file. No I/O.

use serde_json::{Value, json};

use super::features::Features;
use super::json::{look_up, respond, set_variable, subroute, terminal_route};
use super::{overlay, request_log};
use crate::host::Address;
use crate::model::{Server, Slot, Topology};
use crate::router::interface::Switching;
use crate::router::route::{NO_UPSTREAM, OBSERVED, STICKY};
use crate::router::site::Site;

/// The variable that first contains the route file's text, and then the port for the request.
const PORT: &str = "cutover_port";
/// The cookie in which a sticky route keeps a visitor's bucket.
const COOKIE: &str = "cutover_bucket";

/// Generates the handlers for one site.
pub struct Proxy<'a> {
    pub server: &'a Server,
    pub site: &'a Site,
    pub switching: Switching,
}

impl Proxy<'_> {
    /// Whether any of the site's requests can be written to the request log.
    pub fn is_logged(&self) -> bool {
        self.switching == Switching::ByFile
            && (self.site.observed || Features::of(self.server).logs_all_sites)
    }

    /// The site's handlers. `route` is the text of its route file, or a placeholder for that text.
    pub fn handlers(&self, route: &str) -> Vec<Value> {
        // The file is read only once, so that a switch cannot change it during a request.
        let mut read_route = set_variable(PORT, route);
        if self.is_logged() && !Features::of(self.server).logs_all_sites {
            read_route["log_skip"] = true.into();
        }

        let mut routes = vec![self.traffic_split()];
        if self.is_logged() {
            routes.push(json!({"handle": [{"handler": "log_append", "key": PORT, "value": PORT}]}));
        }
        for (&port, &slot) in self.site.ports.iter().zip([Slot::Blue, Slot::Green].iter().cycle()) {
            let proxy = self.reverse_proxy(port, slot);
            let has_port = json!({PORT: [port.to_string()]});
            // Clients speak gRPC to Caddy only over TLS.
            if self.site.has_tls() {
                routes.push(grpc_route(&has_port, proxy.clone()));
            }
            routes.push(terminal_route(json!({"vars": has_port}), vec![proxy]));
        }
        routes.push(json!({"handle": [unavailable()]}));
        vec![read_route, subroute(routes)]
    }

    /// Each port has its own `reverse_proxy` handler, so that Caddy counts its open requests.
    fn reverse_proxy(&self, port: u16, slot: Slot) -> Value {
        let mut proxy = match self.server.topology() {
            Topology::PortPerInstance => json!({
                "handler": "reverse_proxy",
                "upstreams": [{"dial": Address::loopback(port).to_string()}],
            }),
            Topology::NamePerSlot => overlay::reverse_proxy(self.server, &self.site.app, slot),
        };
        if self.switching == Switching::ByFile {
            // This keeps a reload for one app from closing the WebSockets of the others.
            // Caddy 2.6 does not have the setting.
            proxy["stream_close_delay"] = "24h".into();
        }
        proxy
    }

    /// The route for a route file that lists buckets. It gives the request a bucket, and sets
    /// [`PORT`] to that bucket's port.
    fn traffic_split(&self) -> Value {
        let cookie =
            format!("{COOKIE}={{cutover_kept}}; Path=/; Max-Age=86400; HttpOnly; SameSite=Lax");
        let keep_bucket = vec![
            set_variable("cutover_bucket", "{cutover_kept}"),
            json!({"handler": "headers", "response": {"add": {"Set-Cookie": [cookie]}}}),
        ];
        let find_port = look_up(PORT, "{http.vars.cutover_split}", "{http.vars.cutover_bucket}");
        let mut steps = vec![if_flag(STICKY, keep_bucket), json!({"handle": find_port})];
        if self.is_logged() {
            let log_every_request = json!({
                "handler": "vars",
                "log_skip": false,
                "access_logger_names": [request_log::full_logger(self.server)],
            });
            steps.push(if_flag(OBSERVED, vec![log_every_request]));
        }
        let handlers = [
            set_variable("cutover_split", &format!("{{http.vars.{PORT}}}")),
            choose_buckets(),
            set_variable("cutover_bucket", "{cutover_random}"),
            subroute(steps),
        ];
        let unsplit: Vec<_> =
            self.site.ports.iter().map(u16::to_string).chain([NO_UPSTREAM.into()]).collect();
        json!({"match": [{"not": [{"vars": {PORT: unsplit}}]}], "handle": handlers})
    }
}

/// A handler that defines two buckets. `{cutover_random}` comes from the request's UUID.
/// `{cutover_kept}` comes from the cookie if that is valid, and is the random one otherwise.
fn choose_buckets() -> Value {
    // The cookie comes from a visitor. At most two hex digits of it get past these patterns.
    json!({
        "handler": "map",
        "source": format!("{{http.request.uuid}}|{{http.request.cookie.{COOKIE}}}"),
        "destinations": ["{cutover_random}", "{cutover_kept}"],
        "mappings": [
            {"input_regexp": "^([0-9a-f]{2})[^|]*[|]([0-9a-f]{2})$", "outputs": ["${1}", "${2}"]},
            {"input_regexp": "(?s)^([0-9a-f]{2}).*$", "outputs": ["${1}", "${1}"]},
        ],
    })
}

/// A route that runs `handlers` if the route file has `flag` before its buckets.
fn if_flag(flag: &str, handlers: Vec<Value>) -> Value {
    let has_flag = json!({"cutover_split": {"pattern": format!("^[a-z ]*{flag}")}});
    json!({"match": [{"vars_regexp": has_flag}], "handle": handlers})
}

/// A route that sends gRPC requests through `proxy` over HTTP/2.
fn grpc_route(has_port: &Value, mut proxy: Value) -> Value {
    proxy["transport"]["protocol"] = "http".into();
    proxy["transport"]["versions"] = json!(["h2c"]);
    let matcher = json!({
        "vars": has_port,
        "header": {"Content-Type": ["application/grpc", "application/grpc+*"]},
    });
    terminal_route(matcher, vec![proxy])
}

fn unavailable() -> Value {
    let mut response =
        respond(503, "This app is not available right now. Try again in a moment.\n");
    response["headers"] = json!({"Retry-After": ["5"]});
    response
}
