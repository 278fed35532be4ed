//! The routes of Caddy's HTTP and HTTPS listeners, which match each request to a site. No I/O.

use std::collections::HashMap;

use serde::Serialize;
use serde_json::{Value, json};

use super::dynamic::{self, Lookup, ROUTE_KEY};
use super::features::Features;
use super::json::{Scheme, respond, subroute, terminal_route};
use super::names::{DYNAMIC_TABLE_FILE, READ_TEST_FILE, file_placeholder, id_prefix, probe_host};
use super::overlay;
use super::proxy::Proxy;
use crate::model::{Server, Tls, Topology};
use crate::router::interface::Switching;
use crate::router::route::Route;
use crate::router::site::Site;

/// The most site routes in one list. Longer lists are nested by [`nest`].
const MAX_GROUP_SIZE: usize = 6;

/// Generates the routes for a server's sites.
pub struct Routes<'a> {
    pub server: &'a Server,
    pub sites: &'a [Site],
    switching: Switching,
    /// Each app's route, if it is written into the configuration and not read from its file.
    inline_routes: HashMap<&'a str, Route>,
    /// The sites of the reserved routes. If there are none, there are no dynamic routes at all.
    reserved: Vec<Site>,
}

impl<'a> Routes<'a> {
    /// Routes for a Caddy that reads the route files.
    pub fn by_file(server: &'a Server, sites: &'a [Site]) -> Self {
        Self {
            server,
            sites,
            switching: Switching::ByFile,
            inline_routes: HashMap::new(),
            reserved: dynamic::reserved_sites(server, sites),
        }
    }

    /// Routes for a Caddy that cannot read the route files. `routes` has one for each site.
    pub fn by_reload(server: &'a Server, sites: &'a [Site], routes: Vec<Route>) -> Self {
        Self {
            server,
            sites,
            switching: Switching::ByReload,
            inline_routes: sites.iter().map(|site| site.app.as_str()).zip(routes).collect(),
            reserved: Vec::new(),
        }
    }

    /// The routes of the HTTP listener. They are wrapped in one route that has no matcher, because
    /// host names at the top level would make Caddy turn on TLS.
    pub fn http(&self) -> Vec<Value> {
        let mut routes = Vec::new();
        // The probe comes first, where no app's wildcard can hide it.
        if self.server.topology() == Topology::PortPerInstance {
            routes.push(self.probe());
        }
        let tls_lookup = self.tls_lookup();
        routes.extend(tls_lookup.as_ref().map(Lookup::permission_route));
        routes.extend(self.dynamic_domain_route(Scheme::Http));

        let sites = self.exact_domains_first().into_iter().map(|site| match site.tls {
            Tls::Off => self.proxy_route(&site),
            Tls::Auto | Tls::Internal => {
                site_route(site.domains, Vec::new(), vec![self.redirect_to_https()])
            }
        });
        routes.extend(nest(sites.chain(self.reserved_routes(Tls::Off)).collect()));
        if let Some(lookup) = tls_lookup {
            routes.push(dynamic::if_found(lookup.domain(Scheme::Https), self.redirect_to_https()));
        }
        routes.extend(self.unknown_domain_route());

        let id = format!("{}-http", id_prefix(self.server));
        let mut top_level = vec![json!({"@id": id, "handle": [subroute(routes)]})];
        if self.lookup().is_some() {
            top_level.push(dynamic::site_list_route(self.server, self.sites));
        }
        top_level
    }

    /// The routes of the HTTPS listener. Their host names are at the top level, which is where
    /// Caddy looks for the certificates to get.
    pub fn https(&self) -> Vec<Value> {
        if !self.sites.iter().any(Site::has_tls) {
            return Vec::new();
        }
        let sites = self.exact_domains_first().into_iter().filter(Site::has_tls);
        let sites = sites.map(|site| self.proxy_route(&site));
        let mut routes = Vec::from_iter(self.dynamic_domain_route(Scheme::Https));
        routes.extend(nest(sites.chain(self.reserved_routes(Tls::Auto)).collect()));
        routes.extend(self.unknown_domain_route());
        for (number, route) in routes.iter_mut().enumerate() {
            route["@id"] = format!("{}-https-{number}", id_prefix(self.server)).into();
        }
        routes
    }

    /// The listener that relays Cutover's requests to an overlay network, if the server has one.
    pub fn relay(&self) -> Option<Value> {
        match self.server.topology() {
            Topology::PortPerInstance => None,
            Topology::NamePerSlot => Some(overlay::relay(self.probe())),
        }
    }

    /// The domains on one listener whose requests can be logged.
    pub fn logged_domains(&self, scheme: Scheme) -> Vec<&String> {
        let is_on_listener = |site: &&Site| site.has_tls() == (scheme == Scheme::Https);
        let sites = self.sites.iter().filter(is_on_listener);
        sites.filter(|site| self.proxy(site).is_logged()).flat_map(|site| &site.domains).collect()
    }

    /// Whether the requests of any site can be logged.
    pub fn has_request_log(&self) -> bool {
        self.sites.iter().any(|site| self.proxy(site).is_logged())
    }

    /// Whether a domain with TLS can get a dynamic route. Caddy listens for HTTPS only if one of
    /// the configured sites has TLS.
    pub fn has_dynamic_tls(&self) -> bool {
        self.lookup().is_some() && self.sites.iter().any(Site::has_tls)
    }

    /// The lookup in the dynamic route table, if the configuration has dynamic routes.
    fn lookup(&self) -> Option<Lookup> {
        (!self.reserved.is_empty()).then(|| Lookup::new(self.server))
    }

    fn tls_lookup(&self) -> Option<Lookup> {
        self.has_dynamic_tls().then(|| Lookup::new(self.server))
    }

    /// The sites, split so that exact domains come before wildcards. Otherwise one app's wildcard
    /// could hide another app's domain.
    fn exact_domains_first(&self) -> Vec<Site> {
        let mut exact_sites = Vec::new();
        let mut wildcard_sites = Vec::new();
        for site in self.sites {
            let (wildcards, exact) =
                site.domains.iter().cloned().partition(|domain| domain.starts_with('*'));
            exact_sites.push(Site { domains: exact, ..site.clone() });
            wildcard_sites.push(Site { domains: wildcards, ..site.clone() });
        }
        let sites = exact_sites.into_iter().chain(wildcard_sites);
        sites.filter(|site| !site.domains.is_empty()).collect()
    }

    fn proxy<'b>(&'b self, site: &'b Site) -> Proxy<'b> {
        Proxy { server: self.server, site, switching: self.switching }
    }

    fn proxy_route(&self, site: &Site) -> Value {
        let keys = if self.lookup().is_some() { vec![site.route_key()] } else { Vec::new() };
        site_route(site.domains.clone(), keys, self.proxy(site).handlers(&self.route_text(site)))
    }

    fn reserved_routes(&self, tls: Tls) -> impl Iterator<Item = Value> {
        self.reserved.iter().map(move |site| self.proxy_route(&Site { tls, ..site.clone() }))
    }

    /// The text of the site's route file, or a placeholder with which Caddy reads that text.
    fn route_text(&self, site: &Site) -> String {
        match self.inline_routes.get(site.app.as_str()) {
            Some(route) => route.to_string(),
            None => file_placeholder(self.server, &site.app),
        }
    }

    /// Finds the route key of a dynamic domain. A request for a configured domain skips this
    /// route, and so does not read the table.
    fn dynamic_domain_route(&self, scheme: Scheme) -> Option<Value> {
        let handlers = self.lookup()?.domain(scheme);
        let configured: Vec<_> = self.sites.iter().flat_map(|site| &site.domains).collect();
        Some(json!({"match": [{"not": [{"host": configured}]}], "handle": handlers}))
    }

    fn redirect_to_https(&self) -> Value {
        let port = match self.server.https_port {
            443 => String::new(),
            port => format!(":{port}"),
        };
        let location = format!("https://{{http.request.host}}{port}{{http.request.uri}}");
        let mut response = respond(308, "");
        response["headers"] = json!({"Location": [location]});
        response
    }

    fn unknown_domain_route(&self) -> Option<Value> {
        Features::of(self.server)
            .answers_unknown_domains
            .then(|| json!({"handle": [respond(404, "No app has this domain.\n")]}))
    }

    /// The probe route, which answers `/NAME` with what Caddy reads in that file.
    fn probe(&self) -> Value {
        let serve = |name: &str, text: String| {
            terminal_route(json!({"path": [format!("/{name}")]}), vec![respond(200, &text)])
        };
        let mut routes: Vec<_> =
            self.sites.iter().map(|site| serve(&site.app, self.route_text(site))).collect();
        routes.push(serve(READ_TEST_FILE, file_placeholder(self.server, READ_TEST_FILE)));
        if let Some(lookup) = self.lookup() {
            let table = file_placeholder(self.server, DYNAMIC_TABLE_FILE);
            routes.push(serve(DYNAMIC_TABLE_FILE, table));
            routes.push(json!({"handle": lookup.key("{http.request.uri.path}")}));
            for site in &self.reserved {
                let response = respond(200, &self.route_text(site));
                routes.push(site_route(Vec::new(), vec![site.route_key()], vec![response]));
            }
        }
        let mut matcher = json!({"host": [probe_host(self.server)]});
        // Here the probe is on the public listener. On an overlay network it has a private one.
        if self.server.topology() == Topology::PortPerInstance {
            matcher["remote_ip"] = json!({"ranges": ["127.0.0.1/32"]});
        }
        terminal_route(matcher, vec![subroute(routes)])
    }
}

/// A route for requests that have one of `domains`, or have been given one of the route `keys`.
fn site_route<T: Serialize>(domains: Vec<T>, keys: Vec<T>, handlers: Vec<Value>) -> Value {
    let by_domain = (!domains.is_empty()).then(|| json!({"host": domains}));
    let by_key = (!keys.is_empty()).then(|| json!({"vars": {ROUTE_KEY: keys}}));
    let matchers: Vec<_> = by_domain.into_iter().chain(by_key).collect();
    json!({"match": matchers, "handle": handlers, "terminal": true})
}

/// Arranges site routes as a tree, because Caddy tries the routes of a list one by one. Each group
/// matches all the domains and route keys of its members.
fn nest(routes: Vec<Value>) -> Vec<Value> {
    if routes.len() <= MAX_GROUP_SIZE {
        return routes;
    }
    let group = |members: &[Value]| {
        let domains = matched_values(members, "/host");
        let keys = matched_values(members, &format!("/vars/{ROUTE_KEY}"));
        site_route(domains, keys, vec![subroute(members.into())])
    };
    nest(routes.chunks(MAX_GROUP_SIZE).map(group).collect())
}

/// All the values that the matchers of `routes` list at the JSON `pointer`.
fn matched_values<'a>(routes: &'a [Value], pointer: &str) -> Vec<&'a Value> {
    let matchers = routes.iter().filter_map(|route| route["match"].as_array()).flatten();
    matchers.filter_map(|matcher| matcher.pointer(pointer)?.as_array()).flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The handler that Caddy reaches for `name`, and how many routes it has tried by then.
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
    fn each_of_many_sites_is_found_in_few_steps_by_its_domain_and_its_route_key() {
        let site =
            |n: u16| site_route(vec![format!("{n}.com")], vec![n.to_string()], vec![json!(n)]);
        let routes = nest((0..500).map(site).collect());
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
