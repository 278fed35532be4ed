//! Dynamic routes, which serve apps and domains that were added since Caddy's last reload. No I/O.
//!
//! A managed Caddy's configuration has a few *reserved routes*, on the ports that the next apps
//! will get. Caddy looks up any domain that its configuration does not list in a table, which is a
//! file. The table gives a *route key*: the first port of a configured site or a reserved route.
//! When an app uses a reserved route, that route's file is a symlink to the app's route file.
//!
//! The next reload moves everything into the configuration, which frees the reserved routes.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::features::Features;
use super::json::{Scheme, look_up, lower_case, respond, subroute, terminal_route};
use super::names::{DYNAMIC_TABLE_FILE, file_placeholder, id_prefix};
use crate::model::{Server, Tls, Topology, names};
use crate::router::site::Site;

/// The variable that contains a request's route key.
pub const ROUTE_KEY: &str = "cutover_berth";
/// The variable in which the configuration lists the sites that it was generated for.
const SITE_LIST: &str = "cutover_sites";
const RESERVED_ROUTES: usize = 16;
/// The most labels that a dynamic domain with TLS can have.
const MAX_LABELS: usize = 8;
const PERMISSION_PATH: &str = "/.permission";
/// Caddy does not ask a public certificate authority about domains with these suffixes.
const PRIVATE_SUFFIXES: [&str; 5] = [".localhost", ".local", ".internal", ".home.arpa", ".ts.net"];

/// The dynamic route table.
#[derive(Debug, Default)]
pub struct Table {
    /// Each name with its route key. A name is `SCHEME://DOMAIN`, or `/APP` for an app that uses
    /// a reserved route.
    entries: Vec<(String, String)>,
    /// The symlinks that the table needs: each used reserved route's file, and its app's file.
    pub links: Vec<(String, String)>,
}

impl Table {
    /// The table for what `wanted` adds to the `configured` sites. Returns `None` if serving
    /// `wanted` takes a reload.
    pub fn between(server: &Server, configured: &[Site], wanted: &[Site]) -> Option<Self> {
        let reserved = reserved_sites(server, configured);
        let is_kept = |old: &Site| wanted.iter().any(|new| only_adds_domains(old, new));
        if reserved.is_empty() || !configured.iter().all(is_kept) {
            return None;
        }
        let mut table = Self::default();
        for site in wanted {
            let old = configured.iter().find(|old| old.app == site.app);
            if old.is_none() {
                let route = reserved.iter().find(|route| route.ports == site.ports)?;
                table.links.push((route.app.clone(), site.app.clone()));
                table.entries.push((format!("/{}", site.app), site.route_key()));
            }
            let is_new = |domain: &&String| old.is_none_or(|old| !old.domains.contains(domain));
            for domain in site.domains.iter().filter(is_new) {
                let name = domain_entry(domain, site.tls, configured)?;
                table.entries.push((name, site.route_key()));
            }
        }
        Some(table)
    }

    /// The content of the table's file. Its prefix tells an empty table from a missing file.
    pub fn text(&self) -> String {
        let entries = self.entries.iter().map(|(name, key)| format!("{name}={key} "));
        ["late ".into()].into_iter().chain(entries).collect()
    }
}

/// Whether `new` is the same site as `old`, apart from any added domains.
fn only_adds_domains(old: &Site, new: &Site) -> bool {
    new.app == old.app
        && new.tls == old.tls
        && new.ports == old.ports
        && old.domains.iter().all(|domain| new.domains.contains(domain))
}

/// The name of a new domain in the table. Returns `None` if the domain cannot be dynamic.
fn domain_entry(domain: &str, tls: Tls, configured: &[Site]) -> Option<String> {
    let mut configured_domains = configured.iter().flat_map(|site| &site.domains);
    if domain.starts_with('*') || configured_domains.any(|other| names::overlap(other, domain)) {
        return None;
    }
    // Caddy listens for HTTPS only if a configured site has TLS.
    let can_get_certificate = configured.iter().any(Site::has_tls)
        && is_public(domain)
        && domain.split('.').count() <= MAX_LABELS;
    match tls {
        Tls::Off => Some(format!("http://{domain}")),
        Tls::Auto if can_get_certificate => Some(format!("https://{domain}")),
        Tls::Auto | Tls::Internal => None,
    }
}

/// A site for each reserved route. There are none in an external Caddy, on an overlay network, or
/// on a server that has no app yet for a reload to disturb.
pub fn reserved_sites(server: &Server, configured: &[Site]) -> Vec<Site> {
    let mut used: Vec<_> = configured.iter().flat_map(|site| &site.ports).copied().collect();
    if !Features::of(server).has_dynamic_routes
        || server.topology() == Topology::NamePerSlot
        || used.is_empty()
    {
        return Vec::new();
    }
    used.extend([server.http_port, server.https_port]);
    let is_free = |&blue: &u16| !used.contains(&blue) && !used.contains(&(blue + 1));
    let site = |blue: u16| Site {
        app: format!(".spare-{blue}"),
        domains: Vec::new(),
        tls: Tls::Off,
        ports: vec![blue, blue + 1],
        observed: false,
        is_live: false,
    };
    let blue_ports = (server.first_port..u16::MAX).step_by(2);
    blue_ports.filter(is_free).take(RESERVED_ROUTES).map(site).collect()
}

/// Whether Caddy would ask a public certificate authority for the domain's certificate.
pub fn is_public(domain: &str) -> bool {
    domain.contains('.')
        && domain.parse::<IpAddr>().is_err()
        && !PRIVATE_SUFFIXES.iter().any(|suffix| domain.ends_with(suffix))
}

/// A route that no request reaches. It records which sites the configuration was generated for.
pub fn site_list_route(server: &Server, sites: &[Site]) -> Value {
    json!({
        "@id": format!("{}-sites", id_prefix(server)),
        "handle": [{"handler": "vars", SITE_LIST: sites}],
    })
}

/// Reads the sites back from a [`site_list_route`]. Returns `None` for any other route.
pub fn parse_site_list(route: &Value) -> Option<Vec<Site>> {
    serde_json::from_value(route["handle"][0].get(SITE_LIST)?.clone()).ok()
}

/// Generates the handlers with which Caddy reads the table.
pub struct Lookup {
    /// The placeholder for the table's text.
    table: String,
}

impl Lookup {
    pub fn new(server: &Server) -> Self {
        Self { table: file_placeholder(server, DYNAMIC_TABLE_FILE) }
    }

    /// Handlers that set [`ROUTE_KEY`] to the key that the table has for `name`.
    pub fn key(&self, name: &str) -> Vec<Value> {
        look_up(ROUTE_KEY, &self.table, name).into()
    }

    /// Handlers that set [`ROUTE_KEY`] to the key that the table has for the request's domain.
    pub fn domain(&self, scheme: Scheme) -> Vec<Value> {
        let name = match scheme {
            Scheme::Http => "http://{http.vars.cutover_host}",
            Scheme::Https => "https://{http.vars.cutover_host}",
        };
        let mut handlers = Vec::from(lower_case("cutover_host", "{http.request.host}"));
        handlers.extend(self.key(name));
        handlers
    }

    /// Caddy gets a dynamic domain's certificate at the first TLS handshake for that domain. It
    /// asks this route, in itself, whether it may.
    pub fn permission_route(&self) -> Value {
        let matcher = json!({
            "host": ["127.0.0.1"],
            "path": [PERMISSION_PATH],
            "remote_ip": {"ranges": ["127.0.0.1/32"]},
        });
        let allow = if_found(self.key("https://{http.request.uri.query.domain}"), respond(200, ""));
        let deny = json!({"handle": [respond(403, "")]});
        terminal_route(matcher, vec![subroute(vec![allow, deny])])
    }
}

/// A route that runs the `lookup` handlers, and then `handler` if they have found a route key.
pub fn if_found(mut lookup: Vec<Value>, handler: Value) -> Value {
    let has_key = json!({"not": [{"vars": {ROUTE_KEY: [""]}}]});
    lookup.push(subroute(vec![terminal_route(has_key, vec![handler])]));
    json!({"handle": lookup})
}

/// Caddy's settings for on-demand TLS, which point it to [`Lookup::permission_route`].
pub fn on_demand_tls(server: &Server) -> Value {
    let endpoint = format!("http://127.0.0.1:{}{PERMISSION_PATH}", server.http_port);
    json!({"permission": {"module": "http", "endpoint": endpoint}})
}

/// Subjects for a TLS policy that match every dynamic domain. The policy cannot simply have no
/// subjects, because Caddy would then base its own policies on it.
pub fn wildcard_subjects() -> Vec<String> {
    (2..=MAX_LABELS).map(|labels| vec!["*"; labels].join(".")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Caddy, Id};

    fn table(configured: &[&str], wanted: &[&str]) -> Option<String> {
        let caddy = Caddy::Unit { image: String::new(), dir: String::new() };
        let server = Server { caddy, ..Server::for_tests(Id::generate(), "one") };
        let sites = |lines: &[&str]| Vec::from_iter(lines.iter().copied().map(Site::for_tests));
        Table::between(&server, &sites(configured), &sites(wanted)).map(|table| table.text())
    }

    #[test]
    fn added_apps_and_domains_go_in_the_table() {
        let sites = ["shop 4000 auto a.com b.com", "blog 4032 off blog.localhost"];
        assert_eq!(
            table(&["shop 4000 auto a.com"], &sites).unwrap(),
            "late https://b.com=4000 /blog=4032 http://blog.localhost=4032 "
        );
    }

    #[test]
    fn a_change_that_the_table_cannot_serve_needs_a_reload() {
        let shop = "shop 4000 auto a.com *.wild.com";
        for sites in [
            &[][..],
            &["shop 4000 auto a.com"],
            &["shop 4000 off a.com *.wild.com"],
            &[shop, "blog 4034 off b.com"],
            &[shop, "blog 4002 internal b.com"],
            &[shop, "blog 4002 auto b.internal"],
            &[shop, "blog 4002 auto a.b.c.d.e.f.g.h.com"],
            &[shop, "blog 4002 off *.b.com"],
            &[shop, "blog 4002 off b.wild.com"],
        ] {
            assert_eq!(table(&[shop], sites), None, "{sites:?}");
        }
        let without_tls = "shop 4000 off a.com";
        assert_eq!(table(&[without_tls], &[without_tls, "blog 4002 auto b.com"]), None);
    }
}
