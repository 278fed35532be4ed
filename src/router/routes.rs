//! The routes that Cutover gives Caddy, as Caddy's JSON. No I/O.

use serde_json::{Value, json};

use super::route::{NOWHERE, OBSERVED, STICKY};
use super::{Site, Switching, overlay, own, record};
use crate::host::Address;
use crate::model::{Https, Server, Slot, Tls};

/// A file beside the route files, by which Caddy shows that it can read them.
pub const READABLE: &str = ".readable";
/// Another: the root certificate of a private ACME directory.
pub const ACME_ROOT: &str = ".acme-root";
/// Holds the route file's content at first, and the port for the request in the end.
const VARIABLE: &str = "cutover_port";
const COOKIE: &str = "cutover_bucket";

pub struct Routes<'a> {
    pub server: &'a Server,
    /// Each with the content of its route file.
    pub sites: Vec<(&'a Site, String)>,
    pub switching: Switching,
}

/// Starts the `@id` of everything that this server has put in Caddy's configuration.
pub fn mark(server: &Server) -> String {
    format!("cutover-{}", server.entity.id.short())
}

/// The name under which Caddy tells callers on loopback what it sees in a route file.
pub fn probe_host(server: &Server) -> String {
    format!("{}.internal", mark(server))
}

fn subroute(routes: Vec<Value>) -> Value {
    json!({"handler": "subroute", "routes": routes})
}

fn route(matcher: Value, handlers: Vec<Value>) -> Value {
    json!({"match": [matcher], "handle": handlers, "terminal": true})
}

/// Caddy tries routes one after another, so many are put in groups, each under all of its names.
fn grouped(sites: Vec<Value>) -> Vec<Value> {
    const SIZE: usize = 12;
    if sites.len() <= SIZE {
        return sites;
    }
    let group = |sites: &[Value]| {
        let names: Vec<_> =
            sites.iter().filter_map(|site| site["match"][0]["host"].as_array()).flatten().collect();
        route(json!({"host": names}), vec![subroute(sites.into())])
    };
    sites.chunks(SIZE).map(group).collect()
}

fn answer(status: u16, body: &str) -> Value {
    json!({"handler": "static_response", "status_code": status, "body": body})
}

impl Routes<'_> {
    fn placeholder(&self, name: &str) -> String {
        format!("{{file.{}/{name}}}", own::route_dir(self.server))
    }

    fn destination(&self, site: &Site, in_file: &str) -> String {
        match self.switching {
            Switching::ByFile => self.placeholder(&site.app),
            Switching::ByReload => in_file.into(),
        }
    }

    fn is_recorded(&self, site: &Site) -> bool {
        self.switching == Switching::ByFile && (site.observed || !self.server.is_joined())
    }

    /// Each port has a proxy of its own, so that Caddy counts its requests in flight.
    fn proxy(&self, site: &Site, in_file: &str) -> Value {
        let mut choices = vec![self.split(site)];
        if self.is_recorded(site) {
            choices.push(
                json!({"handle": [{"handler": "log_append", "key": VARIABLE, "value": VARIABLE}]}),
            );
        }
        for (&port, &slot) in site.ports.iter().zip([Slot::Blue, Slot::Green].iter().cycle()) {
            let mut proxy = match self.server.swarm {
                Some(_) => overlay::proxy(self.server, &site.app, slot),
                None => {
                    json!({"handler": "reverse_proxy", "upstreams": [{"dial": Address::loopback(port).to_string()}]})
                }
            };
            if self.switching == Switching::ByFile {
                // So that adding an app does not close the others' WebSockets. Caddy 2.6 lacks it.
                proxy["stream_close_delay"] = "24h".into();
            }
            let chosen = json!({VARIABLE: [port.to_string()]});
            // Clients speak gRPC to Caddy only over TLS.
            if site.tls != Tls::Off {
                let mut over_http2 = proxy.clone();
                over_http2["transport"]["protocol"] = "http".into();
                over_http2["transport"]["versions"] = json!(["h2c"]);
                choices.push(route(json!({"vars": chosen, "header": {"Content-Type": ["application/grpc", "application/grpc+*"]}}), vec![over_http2]));
            }
            choices.push(route(json!({"vars": chosen}), vec![proxy]));
        }
        let mut unavailable =
            answer(503, "This app is not available right now. Try again in a moment.\n");
        unavailable["headers"] = json!({"Retry-After": ["5"]});
        choices.push(json!({"handle": [unavailable]}));
        let mut read_once = json!({"handler": "vars", VARIABLE: self.destination(site, in_file)});
        if self.is_recorded(site) && self.server.is_joined() {
            read_once["log_skip"] = true.into();
        }
        route(json!({"host": site.domains}), vec![read_once, subroute(choices)])
    }

    /// For a route file of buckets: gives the request a bucket, and puts its port in the variable.
    fn split(&self, site: &Site) -> Value {
        let set = |name: &str, value: &str| json!({"handler": "vars", name: value});
        let when = |needle: String, handlers: Vec<Value>| json!({"match": [{"expression": format!("{{http.vars.cutover_split}}.contains({needle})")}], "handle": handlers});
        // The cookie is a visitor's text. Only two hex digits of it ever get past this.
        let buckets = json!({
            "handler": "map",
            "source": format!("{{http.request.uuid}}|{{http.request.cookie.{COOKIE}}}"),
            "destinations": ["{cutover_random}", "{cutover_kept}"],
            "mappings": [
                {"input_regexp": "^([0-9a-f]{2})[^|]*[|]([0-9a-f]{2})$", "outputs": ["${1}", "${2}"]},
                {"input_regexp": "(?s)^([0-9a-f]{2}).*$", "outputs": ["${1}", "${1}"]},
            ],
        });
        let cookie =
            format!("{COOKIE}={{cutover_kept}}; Path=/; Max-Age=86400; HttpOnly; SameSite=Lax");
        let remember = json!({"handler": "headers", "response": {"add": {"Set-Cookie": [cookie]}}});
        let mut steps = vec![when(
            format!("'{STICKY}'"),
            vec![set("cutover_bucket", "{cutover_kept}"), remember],
        )];
        let to_port = |port: &u16| {
            when(
                format!("{{http.vars.cutover_bucket}} + '={port} '"),
                vec![set(VARIABLE, &port.to_string())],
            )
        };
        steps.extend(site.ports.iter().map(to_port));
        if self.is_recorded(site) {
            let in_full = json!({"handler": "vars", "log_skip": false, "access_logger_names": [record::whole_log(self.server)]});
            steps.push(when(format!("'{OBSERVED}'"), vec![in_full]));
        }
        let whole: Vec<_> = site.ports.iter().map(u16::to_string).chain([NOWHERE.into()]).collect();
        let handlers = [
            set("cutover_split", &format!("{{http.vars.{VARIABLE}}}")),
            buckets,
            set("cutover_bucket", "{cutover_random}"),
            subroute(steps),
        ];
        json!({"match": [{"not": [{"vars": {VARIABLE: whole}}]}], "handle": handlers})
    }

    /// The domains whose requests can be recorded, on the listener with or without TLS.
    pub fn recorded_domains(&self, tls: bool) -> Vec<&String> {
        let sites = self
            .sites
            .iter()
            .filter(|(site, _)| self.is_recorded(site) && (site.tls != Tls::Off) == tls);
        sites.flat_map(|(site, _)| &site.domains).collect()
    }

    pub fn records_any(&self) -> bool {
        self.sites.iter().any(|(site, _)| self.is_recorded(site))
    }

    fn redirect(&self, site: &Site) -> Value {
        let port = if self.server.https_port == 443 {
            String::new()
        } else {
            format!(":{}", self.server.https_port)
        };
        let mut moved = answer(308, "");
        moved["headers"] = json!({"Location": [format!("https://{{http.request.host}}{port}{{http.request.uri}}")]});
        route(json!({"host": site.domains}), vec![moved])
    }

    fn probe(&self) -> Value {
        let tell = |name: &str, seen: String| {
            route(json!({"path": [format!("/{name}")]}), vec![answer(200, &seen)])
        };
        let files = self
            .sites
            .iter()
            .map(|(site, in_file)| tell(&site.app, self.destination(site, in_file)));
        let files = files.chain([tell(READABLE, self.placeholder(READABLE))]);
        let mut matcher = json!({"host": [probe_host(self.server)]});
        if self.server.swarm.is_none() {
            matcher["remote_ip"] = json!({"ranges": ["127.0.0.1/32"]});
        }
        route(matcher, vec![subroute(files.collect())])
    }

    /// A server of its own, on a Swarm.
    pub fn relay(&self) -> Option<Value> {
        self.server.swarm.as_ref().map(|_| overlay::relay(self.probe()))
    }

    /// Exact names come first, so that one app's wildcard does not hide another's domain.
    fn in_order(&self) -> Vec<(Site, &str)> {
        let part = |wild: bool| {
            self.sites.iter().filter_map(move |(site, in_file)| {
                let domains: Vec<_> = site
                    .domains
                    .iter()
                    .filter(|name| name.starts_with('*') == wild)
                    .cloned()
                    .collect();
                (!domains.is_empty())
                    .then(|| (Site { domains, ..(*site).clone() }, in_file.as_str()))
            })
        };
        part(false).chain(part(true)).collect()
    }

    /// One route with no matcher of its own: host names at the top would make Caddy turn on TLS.
    pub fn http(&self) -> Value {
        let sites = self.in_order().into_iter().map(|(site, in_file)| match site.tls {
            Tls::Off => self.proxy(&site, in_file),
            Tls::Auto | Tls::Internal => self.redirect(&site),
        });
        // The probe comes first, where no app's wildcard can hide it.
        let probe = self.server.swarm.is_none().then(|| self.probe());
        let mut routes: Vec<_> = probe.into_iter().chain(grouped(sites.collect())).collect();
        if !self.server.is_joined() {
            routes.push(json!({"handle": [answer(404, "No app has this domain.\n")]}));
        }
        json!({"@id": format!("{}-http", mark(self.server)), "handle": [subroute(routes)]})
    }

    /// Host names at the top, where Caddy looks for the certificates to get.
    pub fn https(&self) -> Vec<Value> {
        let sites = self.in_order().into_iter().filter(|(site, _)| site.tls != Tls::Off);
        let mut routes = grouped(sites.map(|(site, in_file)| self.proxy(&site, in_file)).collect());
        for (number, route) in routes.iter_mut().enumerate() {
            route["@id"] = format!("{}-https-{number}", mark(self.server)).into();
        }
        routes
    }

    /// Domains that none of these name get Caddy's defaults.
    pub fn certificate_policies(&self) -> Vec<Value> {
        let Https { acme_directory, acme_email, acme_root, .. } = &self.server.https;
        let root = acme_root
            .as_ref()
            .map(|_| json!([format!("{}/{ACME_ROOT}", own::route_dir(self.server))]));
        let settings = [
            ("ca", acme_directory.clone().map(Value::from)),
            ("email", acme_email.clone().map(Value::from)),
            ("trusted_roots_pem_files", root),
        ];
        let acme: Vec<_> =
            settings.into_iter().filter_map(|(key, value)| Some((key, value?))).collect();
        let policy = |tls: Tls, module: &str, settings: Vec<(&str, Value)>| {
            let domains = self
                .sites
                .iter()
                .filter(|(site, _)| site.tls == tls)
                .flat_map(|(site, _)| &site.domains);
            let subjects: Vec<_> = domains
                .filter(|domain| {
                    tls == Tls::Internal || domain.rsplit('.').next() != Some("localhost")
                })
                .collect();
            let issuer: Value = [("module", module.into())].into_iter().chain(settings).collect();
            let id = format!("{}-{module}", mark(self.server));
            (!subjects.is_empty())
                .then(|| json!({"@id": id, "subjects": subjects, "issuers": [issuer]}))
        };
        let acme = Some(acme)
            .filter(|settings| !settings.is_empty())
            .and_then(|settings| policy(Tls::Auto, "acme", settings));
        policy(Tls::Internal, "internal", Vec::new()).into_iter().chain(acme).collect()
    }
}
