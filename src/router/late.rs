//! Apps and domains that come after Caddy was last loaded, and are served with no reload. No I/O.
//!
//! An own Caddy's configuration has a few spare sites, on the ports that the next apps will get.
//! A request for a domain that the configuration does not name is looked up in a table, which is
//! a file. That gives its *berth*: the first port of a site, named or spare. A spare's route file
//! is a link to its app's. The next reload names everything, and so frees the spares.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::Site;
use super::pieces::{answer, look_up, lower_case, route, subroute};
use super::routes::mark;
use crate::model::{Server, Tls, names};

/// It is beside the route files.
pub const FILE: &str = ".late";
pub const BERTH: &str = "cutover_berth";
const SPARES: usize = 16;
const MOST_LABELS: usize = 8;
const NAMED: &str = "cutover_sites";
const PERMISSION_PATH: &str = "/.permission";
/// For these, Caddy asks no public authority.
const PRIVATE_ENDINGS: [&str; 5] = [".localhost", ".local", ".internal", ".home.arpa", ".ts.net"];

/// Each key with its berth. A key is `SCHEME://DOMAIN`, or `/APP` for an app in a spare.
#[derive(Debug, Default)]
pub struct Table {
    entries: Vec<(String, String)>,
    /// The route file of each spare that is taken, and the one that it leads to.
    pub links: Vec<(String, String)>,
}

impl Table {
    /// Even an empty table is told from no file.
    pub fn text(&self) -> String {
        let entries = self.entries.iter().map(|(key, berth)| format!("{key}={berth} "));
        ["late ".into()].into_iter().chain(entries).collect()
    }

    /// What `sites` have beyond those that are `named`. `None` if only a reload can serve them.
    pub fn between(server: &Server, named: &[Site], sites: &[Site]) -> Option<Self> {
        let is_kept = |old: &Site| {
            sites.iter().any(|site| {
                (&site.app, site.tls, &site.ports) == (&old.app, old.tls, &old.ports)
                    && old.domains.iter().all(|domain| site.domains.contains(domain))
            })
        };
        let (spares, mut table) = (spares(server, named), Self::default());
        if spares.is_empty() || !named.iter().all(is_kept) {
            return None;
        }
        for site in sites {
            let old = named.iter().find(|old| old.app == site.app);
            if old.is_none() {
                let spare = spares.iter().find(|spare| spare.ports == site.ports)?;
                table.links.push((spare.app.clone(), site.app.clone()));
                table.entries.push((format!("/{}", site.app), site.berth()));
            }
            let is_new = |domain: &&String| old.is_none_or(|old| !old.domains.contains(domain));
            for domain in site.domains.iter().filter(is_new) {
                let scheme = match site.tls {
                    Tls::Off => "http",
                    Tls::Auto if has_tls(named) && can_be_asked_for(domain) => "https",
                    _ => return None,
                };
                let mut taken = named.iter().flat_map(|old| &old.domains);
                if domain.starts_with('*') || taken.any(|taken| names::overlap(taken, domain)) {
                    return None;
                }
                table.entries.push((format!("{scheme}://{domain}"), site.berth()));
            }
        }
        Some(table)
    }
}

/// None in a Caddy that has other sites too, on a Swarm, or where there is nothing yet to disturb.
pub fn spares<'a>(server: &Server, named: impl IntoIterator<Item = &'a Site>) -> Vec<Site> {
    let taken: Vec<_> = named.into_iter().flat_map(|site| &site.ports).collect();
    if server.has_external_caddy() || server.swarm.is_some() || taken.is_empty() {
        return Vec::new();
    }
    let is_free = |&blue: &u16| {
        [blue, blue + 1].iter().all(|port| {
            !taken.contains(&port) && ![server.http_port, server.https_port].contains(port)
        })
    };
    let spare = |blue: u16| Site {
        app: format!(".spare-{blue}"),
        domains: Vec::new(),
        tls: Tls::Off,
        ports: vec![blue, blue + 1],
        observed: false,
        is_live: false,
    };
    (server.first_port..u16::MAX).step_by(2).filter(is_free).take(SPARES).map(spare).collect()
}

/// Caddy listens for HTTPS only once a site has it.
pub fn has_tls<'a>(named: impl IntoIterator<Item = &'a Site>) -> bool {
    named.into_iter().any(|site| site.tls != Tls::Off)
}

pub fn is_public(domain: &str) -> bool {
    domain.contains('.')
        && domain.parse::<IpAddr>().is_err()
        && !PRIVATE_ENDINGS.iter().any(|ending| domain.ends_with(ending))
}

fn can_be_asked_for(domain: &str) -> bool {
    is_public(domain) && domain.split('.').count() <= MOST_LABELS
}

/// A route that no request gets to. By it, a configuration tells which sites it was made for.
pub fn note(server: &Server, named: &[&Site]) -> Value {
    json!({"@id": format!("{}-sites", mark(server)), "handle": [{"handler": "vars", NAMED: named}]})
}

pub fn read_note(route: &Value) -> Option<Vec<Site>> {
    serde_json::from_value(route["handle"][0].get(NAMED)?.clone()).ok()
}

/// The routes that read the table, which is at the placeholder `file`.
pub struct Lookup {
    pub file: String,
}

/// Ends a request with `handler` if `lookup` gives it a berth.
pub fn if_placed(mut lookup: Vec<Value>, handler: Value) -> Value {
    lookup.push(subroute(vec![route(json!({"not": [{"vars": {BERTH: [""]}}]}), vec![handler])]));
    json!({"handle": lookup})
}

impl Lookup {
    /// Sets [`BERTH`].
    pub fn berth(&self, key: &str) -> Vec<Value> {
        look_up(BERTH, &self.file, key).into()
    }

    /// The same, for the request's domain.
    pub fn domain(&self, tls: bool) -> Vec<Value> {
        let key = format!("{}://{{http.vars.cutover_host}}", if tls { "https" } else { "http" });
        lower_case("cutover_host", "{http.request.host}")
            .into_iter()
            .chain(self.berth(&key))
            .collect()
    }

    /// Caddy gets a late domain's certificate at its first handshake, and asks itself whether it may.
    pub fn permission(&self) -> Value {
        let matcher = json!({"host": ["127.0.0.1"], "path": [PERMISSION_PATH], "remote_ip": {"ranges": ["127.0.0.1/32"]}});
        let granted =
            if_placed(self.berth("https://{http.request.uri.query.domain}"), answer(200, ""));
        route(matcher, vec![subroute(vec![granted, json!({"handle": [answer(403, "")]})])])
    }
}

/// Caddy's settings for certificates that it gets at a handshake.
pub fn on_demand(server: &Server) -> Value {
    let endpoint = format!("http://127.0.0.1:{}{PERMISSION_PATH}", server.http_port);
    json!({"permission": {"module": "http", "endpoint": endpoint}})
}

/// Every domain, as a policy's subjects. A policy with none would be the model for Caddy's own.
pub fn any_domain() -> Vec<String> {
    (2..=MOST_LABELS).map(|labels| vec!["*"; labels].join(".")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Caddy, Id};

    /// Each site is written as `APP PORT TLS DOMAIN…`.
    fn table(named: &[&str], sites: &[&str]) -> Option<String> {
        let site = |line: &&str| {
            let words: Vec<_> = line.split(' ').map(String::from).collect();
            let (app, blue, tls) =
                (words[0].clone(), words[1].parse().unwrap(), words[2].parse().unwrap());
            Site {
                app,
                domains: words[3..].into(),
                tls,
                ports: vec![blue, blue + 1],
                observed: false,
                is_live: true,
            }
        };
        let caddy = Caddy::Unit { image: String::new(), dir: String::new() };
        let server = Server { caddy, ..Server::for_tests(Id::generate(), "one") };
        let [named, sites] = [named, sites].map(|lines| lines.iter().map(site).collect::<Vec<_>>());
        Table::between(&server, &named, &sites).map(|table| table.text())
    }

    #[test]
    fn what_is_added_goes_in_the_table() {
        let sites = ["shop 4000 auto a.com b.com", "blog 4032 off blog.localhost"];
        assert_eq!(
            table(&["shop 4000 auto a.com"], &sites).unwrap(),
            "late https://b.com=4000 /blog=4032 http://blog.localhost=4032 "
        );
    }

    #[test]
    fn what_the_table_cannot_serve_calls_for_a_reload() {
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
        let plain = "shop 4000 off a.com";
        assert_eq!(table(&[plain], &[plain, "blog 4002 auto b.com"]), None);
    }
}
