//! Who issues which domain's certificate, as Caddy's JSON. No I/O.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::routes::{Routes, mark};
use super::{late, own};
use crate::model::{Https, Server, Tls};

/// A file beside the route files: the root certificate of a private ACME directory.
pub const ACME_ROOT: &str = ".acme-root";

/// `None` leaves the choice to Caddy.
fn acme_issuers(server: &Server) -> Option<Value> {
    let Https { acme_directory, acme_email, acme_root, .. } = &server.https;
    let root =
        acme_root.as_ref().map(|_| json!([format!("{}/{ACME_ROOT}", own::route_dir(server))]));
    let settings = [
        ("ca", acme_directory.clone().map(Value::from)),
        ("email", acme_email.clone().map(Value::from)),
        ("trusted_roots_pem_files", root),
    ];
    let settings: Vec<_> =
        settings.into_iter().filter_map(|(key, value)| Some((key, value?))).collect();
    let module = (!settings.is_empty()).then(|| ("module", "acme".into()))?;
    Some(json!([Value::from_iter([module].into_iter().chain(settings))]))
}

/// The first that has a domain decides. Those that none has get Caddy's defaults.
pub fn of(routes: &Routes) -> Vec<Value> {
    let (server, named) = (routes.server, routes.named());
    let policy = |name: &str, subjects: Vec<String>, issuers: Option<Value>| {
        let mut policy = json!({"@id": format!("{}-{name}", mark(server)), "subjects": subjects});
        issuers.into_iter().for_each(|issuers| policy["issuers"] = issuers);
        (!subjects.is_empty()).then_some(policy)
    };
    let domains = |tls: Tls| {
        named.iter().filter(move |site| site.tls == tls).flat_map(|site| site.domains.clone())
    };
    let (acme, has_late) =
        (acme_issuers(server), routes.lookup().is_some() && late::has_tls(routes.named()));
    // A named domain is not left to the policy for late ones, which would wait for its first visitor.
    let is_listed = |domain: &String| match acme {
        Some(_) => domain.rsplit('.').next() != Some("localhost"),
        None => has_late && late::is_public(domain),
    };
    // Caddy issues these by itself, but only where it has no policies.
    let addresses =
        domains(Tls::Auto).filter(|domain| acme.is_none() && domain.parse::<IpAddr>().is_ok());
    let late =
        policy("late", late::any_domain(), acme.clone()).filter(|_| has_late).map(|mut policy| {
            policy["on_demand"] = true.into();
            policy
        });
    [
        policy(
            "internal",
            domains(Tls::Internal).chain(addresses).collect(),
            Some(json!([{"module": "internal"}])),
        ),
        policy("acme", domains(Tls::Auto).filter(is_listed).collect(), acme.clone()),
        late,
    ]
    .into_iter()
    .flatten()
    .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Caddy, Id};
    use crate::router::{Site, Switching};

    #[test]
    fn with_no_acme_settings_only_late_domains_wait_for_a_visitor() {
        let caddy = Caddy::Unit { image: String::new(), dir: String::new() };
        let server = Server { caddy, ..Server::for_tests(Id::generate(), "one") };
        let domains = ["a.com", "a.localhost", "203.0.113.5"].map(String::from).into();
        let site = Site {
            app: "shop".into(),
            domains,
            tls: Tls::Auto,
            ports: vec![4000, 4001],
            observed: false,
            is_live: true,
        };
        let routes = Routes::new(&server, vec![(&site, String::new())], Switching::ByFile);
        let told =
            |policy: &Value| json!([policy["subjects"], policy["issuers"], policy["on_demand"]]);
        assert_eq!(
            Value::from_iter(of(&routes).iter().map(told)),
            json!([[["203.0.113.5"], [{"module": "internal"}], null], [["a.com"], null, null], [late::any_domain(), null, true]])
        );
    }
}
