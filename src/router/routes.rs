//! The routes that Cutover gives Caddy, as Caddy's JSON. No I/O.

use serde::Serialize;
use serde_json::{Value, json};

use super::late::{self, BERTH, Lookup};
use super::pieces::{answer, look_up, route, set, subroute};
use super::route::{NOWHERE, OBSERVED, STICKY};
use super::{Site, Switching, overlay, own, record};
use crate::host::Address;
use crate::model::{Server, Slot, Tls};

/// A file beside the route files, by which Caddy shows that it can read them.
pub const READABLE: &str = ".readable";
/// Holds the route file's content at first, and the port for the request in the end.
const VARIABLE: &str = "cutover_port";
const COOKIE: &str = "cutover_bucket";

pub struct Routes<'a> {
    pub server: &'a Server,
    /// Each with the content of its route file.
    pub sites: Vec<(&'a Site, String)>,
    pub switching: Switching,
    /// For [late] apps. With none, there is no table either.
    spares: Vec<Site>,
}

/// Starts the `@id` of everything that this server has put in Caddy's configuration.
pub fn mark(server: &Server) -> String {
    format!("cutover-{}", server.entity.id.short())
}

/// The name under which Caddy tells callers on loopback what it sees in a route file.
pub fn probe_host(server: &Server) -> String {
    format!("{}.internal", mark(server))
}

/// For a request that has one of `domains`, or has been given one of `berths`.
fn site_route<T: Serialize>(domains: Vec<T>, berths: Vec<T>, handlers: Vec<Value>) -> Value {
    let by_name = (!domains.is_empty()).then(|| json!({"host": domains}));
    let by_berth = (!berths.is_empty()).then(|| json!({"vars": {BERTH: berths}}));
    let matchers: Vec<_> = by_name.into_iter().chain(by_berth).collect();
    json!({"match": matchers, "handle": handlers, "terminal": true})
}

/// Caddy tries routes one after another, so many are put in a tree of groups, each under all of its names.
fn grouped(sites: Vec<Value>) -> Vec<Value> {
    const SIZE: usize = 6;
    if sites.len() <= SIZE {
        return sites;
    }
    let group = |sites: &[Value]| {
        let matchers = || sites.iter().filter_map(|site| site["match"].as_array()).flatten();
        let all = |pointer| {
            matchers()
                .filter_map(move |matcher| matcher.pointer(pointer)?.as_array())
                .flatten()
                .collect()
        };
        site_route(all("/host"), all("/vars/cutover_berth"), vec![subroute(sites.into())])
    };
    grouped(sites.chunks(SIZE).map(group).collect())
}

impl<'a> Routes<'a> {
    pub fn new(server: &'a Server, sites: Vec<(&'a Site, String)>, switching: Switching) -> Self {
        let spares = match switching {
            Switching::ByFile => late::spares(server, sites.iter().map(|(site, _)| *site)),
            Switching::ByReload => Vec::new(),
        };
        Self { server, sites, switching, spares }
    }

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
        self.switching == Switching::ByFile && (site.observed || !self.server.has_external_caddy())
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
        if self.is_recorded(site) && self.server.has_external_caddy() {
            read_once["log_skip"] = true.into();
        }
        let berths = self.lookup().map(|_| site.berth()).into_iter().collect();
        site_route(site.domains.clone(), berths, vec![read_once, subroute(choices)])
    }

    /// For a route file of buckets: gives the request a bucket, and puts its port in the variable.
    fn split(&self, site: &Site) -> Value {
        let when = |word: &str, handlers: Vec<Value>| json!({"match": [{"vars_regexp": {"cutover_split": {"pattern": format!("^[a-z ]*{word}")}}}], "handle": handlers});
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
        let mut steps = vec![when(STICKY, vec![set("cutover_bucket", "{cutover_kept}"), remember])];
        steps.push(json!({"handle": look_up(VARIABLE, "{http.vars.cutover_split}", "{http.vars.cutover_bucket}")}));
        if self.is_recorded(site) {
            let in_full = json!({"handler": "vars", "log_skip": false, "access_logger_names": [record::whole_log(self.server)]});
            steps.push(when(OBSERVED, vec![in_full]));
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

    fn redirect(&self) -> Value {
        let port = if self.server.https_port == 443 {
            String::new()
        } else {
            format!(":{}", self.server.https_port)
        };
        let mut moved = answer(308, "");
        moved["headers"] = json!({"Location": [format!("https://{{http.request.host}}{port}{{http.request.uri}}")]});
        moved
    }

    pub fn named(&self) -> Vec<&Site> {
        self.sites.iter().map(|(site, _)| *site).collect()
    }

    pub fn lookup(&self) -> Option<Lookup> {
        (!self.spares.is_empty()).then(|| Lookup { file: self.placeholder(late::FILE) })
    }

    /// Gives a late domain its berth. A request for a named one passes it by, and reads no table.
    fn placing(&self, tls: bool) -> Option<Value> {
        let domains: Vec<_> = self.named().into_iter().flat_map(|site| &site.domains).collect();
        Some(json!({"match": [{"not": [{"host": domains}]}], "handle": self.lookup()?.domain(tls)}))
    }

    fn spare_proxies(&self, tls: Tls) -> impl Iterator<Item = Value> {
        self.spares.iter().map(move |spare| self.proxy(&Site { tls, ..spare.clone() }, ""))
    }

    fn probe(&self) -> Value {
        let tell = |name: &str, seen: String| {
            route(json!({"path": [format!("/{name}")]}), vec![answer(200, &seen)])
        };
        let files = self
            .sites
            .iter()
            .map(|(site, in_file)| tell(&site.app, self.destination(site, in_file)));
        let mut files: Vec<_> = files.chain([tell(READABLE, self.placeholder(READABLE))]).collect();
        if let Some(lookup) = self.lookup() {
            files.push(tell(late::FILE, lookup.file.clone()));
            files.push(json!({"handle": lookup.berth("{http.request.uri.path}")}));
            files.extend(self.spares.iter().map(|spare| {
                site_route(
                    Vec::new(),
                    vec![spare.berth()],
                    vec![answer(200, &self.placeholder(&spare.app))],
                )
            }));
        }
        let mut matcher = json!({"host": [probe_host(self.server)]});
        if self.server.swarm.is_none() {
            matcher["remote_ip"] = json!({"ranges": ["127.0.0.1/32"]});
        }
        route(matcher, vec![subroute(files)])
    }

    /// A server of its own, on a Swarm.
    pub fn relay(&self) -> Option<Value> {
        self.server.swarm.as_ref().map(|_| overlay::relay(self.probe()))
    }

    /// A joined Caddy has other sites to try.
    fn unknown(&self) -> Option<Value> {
        (!self.server.has_external_caddy())
            .then(|| json!({"handle": [answer(404, "No app has this domain.\n")]}))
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

    /// Routes with no matcher of their own: host names at the top would make Caddy turn on TLS.
    pub fn http(&self) -> Vec<Value> {
        let sites = self.in_order().into_iter().map(|(site, in_file)| match site.tls {
            Tls::Off => self.proxy(&site, in_file),
            Tls::Auto | Tls::Internal => {
                site_route(site.domains, Vec::new(), vec![self.redirect()])
            }
        });
        let late_tls = self.lookup().filter(|_| late::has_tls(self.named()));
        // The probe comes first, where no app's wildcard can hide it.
        let mut routes = Vec::from_iter(self.server.swarm.is_none().then(|| self.probe()));
        routes.extend(late_tls.as_ref().map(Lookup::permission));
        routes.extend(self.placing(false));
        routes.extend(grouped(sites.chain(self.spare_proxies(Tls::Off)).collect()));
        routes.extend(late_tls.map(|lookup| late::if_placed(lookup.domain(true), self.redirect())));
        routes.extend(self.unknown());
        let all =
            json!({"@id": format!("{}-http", mark(self.server)), "handle": [subroute(routes)]});
        [all]
            .into_iter()
            .chain(self.lookup().map(|_| late::note(self.server, &self.named())))
            .collect()
    }

    /// Host names at the top, where Caddy looks for the certificates to get.
    pub fn https(&self) -> Vec<Value> {
        if !late::has_tls(self.named()) {
            return Vec::new();
        }
        let sites = self.in_order().into_iter().filter(|(site, _)| site.tls != Tls::Off);
        let sites = sites.map(|(site, in_file)| self.proxy(&site, in_file));
        let mut routes = Vec::from_iter(self.placing(true));
        routes.extend(grouped(sites.chain(self.spare_proxies(Tls::Auto)).collect()));
        routes.extend(self.unknown());
        for (number, route) in routes.iter_mut().enumerate() {
            route["@id"] = format!("{}-https-{number}", mark(self.server)).into();
        }
        routes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The handler that Caddy comes to, and how many routes it has tried by then.
    fn follow(routes: &[Value], pointer: &str, name: &Value) -> Option<(Value, usize)> {
        let has_name = |route: &Value| {
            let matchers = route["match"].as_array().into_iter().flatten();
            matchers.filter_map(|one| one.pointer(pointer)?.as_array()).flatten().any(|n| n == name)
        };
        let at = routes.iter().position(has_name)?;
        let handler = &routes[at]["handle"][0];
        let (last, tried) = match handler["routes"].as_array() {
            Some(inner) => follow(inner, pointer, name)?,
            None => (handler.clone(), 0),
        };
        Some((last, tried + at + 1))
    }

    #[test]
    fn each_of_many_sites_is_found_in_few_steps_by_its_domain_and_its_berth() {
        let site =
            |n: u16| site_route(vec![format!("{n}.com")], vec![n.to_string()], vec![json!(n)]);
        let routes = grouped((0..500).map(site).collect());
        for n in 0..500 {
            for (pointer, name) in
                [("/host", format!("{n}.com")), ("/vars/cutover_berth", n.to_string())]
            {
                let (handler, tried) = follow(&routes, pointer, &name.into()).unwrap();
                assert!(handler == n && tried <= 20, "{n} led to {handler} after {tried} routes");
            }
        }
        assert_eq!(follow(&routes, "/host", &"500.com".into()), None);
    }
}
