//! The routes that Cutover gives Caddy, as Caddy's JSON. No I/O.

use serde_json::{Value, json};

use super::{Site, Switching, own};
use crate::model::{Caddy, Server, Tls};

/// In a route file: the app has no instance to send requests to.
pub const NOWHERE: &str = "none";
/// A file beside the route files, by which Caddy shows that it can read them.
pub const READABLE: &str = ".readable";
const VARIABLE: &str = "cutover_port";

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

pub fn upstream(port: u16) -> String {
    format!("127.0.0.1:{port}")
}

fn subroute(routes: Vec<Value>) -> Value {
    json!({"handler": "subroute", "routes": routes})
}

fn route(matcher: Value, handlers: Vec<Value>) -> Value {
    json!({"match": [matcher], "handle": handlers, "terminal": true})
}

fn answer(status: u16, body: &str) -> Value {
    json!({"handler": "static_response", "status_code": status, "body": body})
}

impl Routes<'_> {
    fn placeholder(&self, name: &str) -> String {
        match self.server.caddy {
            Caddy::Own { .. } => format!("{{file.{}/{name}}}", own::ROUTES_INSIDE),
            Caddy::Joined { .. } => format!("{{file.{}/{name}}}", self.server.route_dir),
        }
    }

    fn destination(&self, site: &Site, in_file: &str) -> String {
        match self.switching {
            Switching::ByFile => self.placeholder(&site.app),
            Switching::ByReload => in_file.into(),
        }
    }

    /// Each port has a proxy of its own, so that Caddy counts its requests in flight.
    fn proxy(&self, site: &Site, in_file: &str) -> Value {
        let to_port = |&port: &u16| {
            let mut proxy =
                json!({"handler": "reverse_proxy", "upstreams": [{"dial": upstream(port)}]});
            if self.switching == Switching::ByFile {
                // So that adding an app does not close the others' WebSockets. Caddy 2.6 lacks it.
                proxy["stream_close_delay"] = "24h".into();
            }
            route(json!({"vars": {VARIABLE: [port.to_string()]}}), vec![proxy])
        };
        let mut unavailable = answer(503, "This app is not running.\n");
        unavailable["headers"] = json!({"Retry-After": ["5"]});
        let choices = site.ports.iter().map(to_port).chain([json!({"handle": [unavailable]})]);
        let read_once = json!({"handler": "vars", VARIABLE: self.destination(site, in_file)});
        route(json!({"host": site.domains}), vec![read_once, subroute(choices.collect())])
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
        let matcher =
            json!({"host": [probe_host(self.server)], "remote_ip": {"ranges": ["127.0.0.1/32"]}});
        route(matcher, vec![subroute(files.collect())])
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
        let mut routes: Vec<_> = sites.chain([self.probe()]).collect();
        if let Caddy::Own { .. } = self.server.caddy {
            routes.push(json!({"handle": [answer(404, "No app has this domain.\n")]}));
        }
        json!({"@id": format!("{}-http", mark(self.server)), "handle": [subroute(routes)]})
    }

    /// Host names at the top, where Caddy looks for the certificates to get.
    pub fn https(&self) -> Vec<Value> {
        let sites = self.in_order().into_iter().filter(|(site, _)| site.tls != Tls::Off);
        let marked = |(number, (site, in_file)): (usize, (Site, &str))| {
            let mut route = self.proxy(&site, in_file);
            route["@id"] = format!("{}-https-{number}", mark(self.server)).into();
            route
        };
        sites.enumerate().map(marked).collect()
    }

    pub fn internal_certificates(&self) -> Option<Value> {
        let sites = self.sites.iter().filter(|(site, _)| site.tls == Tls::Internal);
        let subjects: Vec<_> = sites.flat_map(|(site, _)| &site.domains).collect();
        let id = format!("{}-internal", mark(self.server));
        (!subjects.is_empty())
            .then(|| json!({"@id": id, "subjects": subjects, "issuers": [{"module": "internal"}]}))
    }
}
