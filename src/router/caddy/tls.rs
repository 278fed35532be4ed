//! Caddy's TLS automation policies, which say who issues each domain's certificate. No I/O.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::dynamic;
use super::names::{ACME_ROOT_FILE, id_prefix, path_in_caddy};
use super::routes::Routes;
use crate::model::{Https, Server, Tls};

/// The policies for the sites. Caddy uses the first one that matches a domain, and its defaults
/// if none does.
pub fn policies(routes: &Routes) -> Vec<Value> {
    let server = routes.server;
    let domains = |tls: Tls| {
        let sites = routes.sites.iter().filter(move |site| site.tls == tls);
        sites.flat_map(|site| site.domains.clone())
    };
    let acme = acme_issuers(server);

    let mut internal_domains: Vec<_> = domains(Tls::Internal).collect();
    if acme.is_none() {
        // Caddy issues certificates for IP addresses by itself, but only if it has no policies.
        internal_domains.extend(domains(Tls::Auto).filter(|name| name.parse::<IpAddr>().is_ok()));
    }
    // A configured domain must not fall through to the on-demand policy, which would get its
    // certificate only when its first visitor comes.
    let needs_policy = |domain: &String| match acme {
        Some(_) => domain.rsplit('.').next() != Some("localhost"),
        None => routes.has_dynamic_tls() && dynamic::is_public(domain),
    };
    let acme_domains: Vec<_> = domains(Tls::Auto).filter(needs_policy).collect();

    let mut policies = Vec::new();
    if !internal_domains.is_empty() {
        let issuers = json!([{"module": "internal"}]);
        policies.push(policy(server, "internal", internal_domains, Some(issuers)));
    }
    if !acme_domains.is_empty() {
        policies.push(policy(server, "acme", acme_domains, acme.clone()));
    }
    if routes.has_dynamic_tls() {
        let mut on_demand = policy(server, "late", dynamic::wildcard_subjects(), acme);
        on_demand["on_demand"] = true.into();
        policies.push(on_demand);
    }
    policies
}

fn policy(server: &Server, name: &str, subjects: Vec<String>, issuers: Option<Value>) -> Value {
    let mut policy = json!({"@id": format!("{}-{name}", id_prefix(server)), "subjects": subjects});
    if let Some(issuers) = issuers {
        policy["issuers"] = issuers;
    }
    policy
}

/// The issuers for the server's ACME settings. With no settings, Caddy chooses the issuers.
fn acme_issuers(server: &Server) -> Option<Value> {
    let Https { acme_directory, acme_email, acme_root, .. } = &server.https;
    if acme_directory.is_none() && acme_email.is_none() && acme_root.is_none() {
        return None;
    }
    let mut issuer = json!({"module": "acme"});
    if let Some(directory) = acme_directory {
        issuer["ca"] = json!(directory);
    }
    if let Some(email) = acme_email {
        issuer["email"] = json!(email);
    }
    if acme_root.is_some() {
        issuer["trusted_roots_pem_files"] = json!([path_in_caddy(server, ACME_ROOT_FILE)]);
    }
    Some(json!([issuer]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Caddy, Id};
    use crate::router::site::Site;

    #[test]
    fn with_no_acme_settings_only_dynamic_domains_get_certificates_on_demand() {
        let caddy = Caddy::Unit { image: String::new(), dir: String::new() };
        let server = Server { caddy, ..Server::for_tests(Id::generate(), "one") };
        let sites = [Site::for_tests("shop 4000 auto a.com a.localhost 203.0.113.5")];
        let summary =
            |policy: &Value| json!([policy["subjects"], policy["issuers"], policy["on_demand"]]);
        assert_eq!(
            Value::from_iter(policies(&Routes::by_file(&server, &sites)).iter().map(summary)),
            json!([
                [["203.0.113.5"], [{"module": "internal"}], null],
                [["a.com"], null, null],
                [dynamic::wildcard_subjects(), null, true],
            ])
        );
    }
}
