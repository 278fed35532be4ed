//! Merges Cutover's routes, loggers and TLS policies into a Caddy configuration, and leaves the
//! rest of it unchanged. No I/O.
//!
//! What Caddy's JSON calls a "server" is a *listener* here, as a server is a machine in Cutover.

use std::collections::BTreeSet;

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};

use super::features::Features;
use super::json::Scheme;
use super::names::id_prefix;
use super::overlay::RELAY_LISTENER;
use super::routes::Routes;
use super::{dynamic, request_log, tls};
use crate::model::{Server, names};
use crate::router::site::Site;

const LISTENERS: &[&str] = &["apps", "http", "servers"];
const TLS_POLICIES: &[&str] = &["apps", "tls", "automation", "policies"];
const ON_DEMAND_TLS: &[&str] = &["apps", "tls", "automation", "on_demand"];

/// Returns `config` with `routes` in place of the routes that Cutover added before.
pub fn with_routes(config: &Value, routes: &Routes) -> Result<Value> {
    check_domains_are_free(config, routes)?;
    merge(config, routes.server, Some(routes))
}

/// Returns `config` without the routes that Cutover added for `server`.
pub fn without_routes(config: &Value, server: &Server) -> Value {
    merge(config, server, None).unwrap_or_else(|_| config.clone())
}

/// Whether Cutover has added routes for `server` to the configuration.
pub fn has_routes(config: &Value, server: &Server) -> bool {
    let prefix = id_prefix(server);
    all_routes(config).any(|route| is_ours(route, &prefix))
}

/// The sites that the configuration was generated for. Only a configuration that has dynamic
/// routes records them.
pub fn configured_sites(config: &Value, server: &Server) -> Option<Vec<Site>> {
    let prefix = id_prefix(server);
    all_routes(config).filter(|route| is_ours(route, &prefix)).find_map(dynamic::parse_site_list)
}

/// The ports that Caddy listens on. These include the HTTP port if Caddy redirects any of its own
/// sites to HTTPS.
pub fn ports(config: &Value) -> BTreeSet<u16> {
    let mut ports: BTreeSet<_> =
        listeners(config).flat_map(|(_, listener)| ports_of(listener)).collect();
    let has_redirects = listeners(config).any(|(_, listener)| {
        let automatic = &listener["automatic_https"];
        automatic["disable"] != true && automatic["disable_redirects"] != true
    });
    if has_redirects {
        let http_port = config.pointer("/apps/http/http_port").and_then(Value::as_u64);
        ports.extend(u16::try_from(http_port.unwrap_or(80)).ok());
    }
    ports
}

/// Fails if one of the sites' domains overlaps with a route that Cutover did not add.
fn check_domains_are_free(config: &Value, routes: &Routes) -> Result<()> {
    let prefix = id_prefix(routes.server);
    let used: Vec<_> = all_routes(config)
        .filter(|route| !is_ours(route, &prefix))
        .flat_map(|route| items(&route["match"]))
        .flat_map(|matcher| items(&matcher["host"]))
        .filter_map(Value::as_str)
        .collect();
    for Site { app, domains, .. } in routes.sites {
        for domain in domains {
            if used.iter().any(|name| names::overlap(name, domain)) {
                bail!(
                    "Caddy already has a site of its own for {domain}: remove that, or give {app} \
                     another domain"
                );
            }
        }
    }
    Ok(())
}

/// Replaces Cutover's part of the configuration with `routes`, or removes it if there are none.
fn merge(config: &Value, server: &Server, routes: Option<&Routes>) -> Result<Value> {
    let mut config = config.clone();
    set_routes(&mut config, server, Scheme::Http, routes.map(Routes::http).unwrap_or_default())?;
    set_routes(&mut config, server, Scheme::Https, routes.map(Routes::https).unwrap_or_default())?;
    for scheme in [Scheme::Http, Scheme::Https] {
        set_listener_logs(&mut config, server, scheme, routes)?;
    }
    for logger in [request_log::default_logger(server), request_log::full_logger(server)] {
        let is_wanted = routes.is_some_and(Routes::has_request_log);
        let settings = is_wanted.then(|| request_log::settings(server, &logger));
        set_logger(&mut config, &logger, settings)?;
    }
    if let Some(relay) = routes.and_then(Routes::relay) {
        get_or_create(&mut config, LISTENERS)?[RELAY_LISTENER] = relay;
    }
    if routes.is_some_and(Routes::has_dynamic_tls) {
        *get_or_create(&mut config, ON_DEMAND_TLS)? = dynamic::on_demand_tls(server);
    }
    let policies = routes.map(tls::policies).unwrap_or_default();
    if !policies.is_empty() || config.pointer("/apps/tls/automation/policies").is_some() {
        replace_ours(get_or_create(&mut config, TLS_POLICIES)?, &id_prefix(server), policies);
    }
    Ok(config)
}

/// Replaces Cutover's routes on one listener. The listener is created if it is needed, and one
/// that Cutover created is removed when it has no routes left.
fn set_routes(
    config: &mut Value,
    server: &Server,
    scheme: Scheme,
    routes: Vec<Value>,
) -> Result<()> {
    let port = port_for(server, scheme);
    let our_name = format!("cutover_{port}");
    let name = match listener_on(config, port) {
        Some(name) => name,
        None if routes.is_empty() => return Ok(()),
        None => {
            let automatic_https = match scheme {
                Scheme::Http => json!({"disable": true}),
                Scheme::Https => json!({"disable_redirects": true}),
            };
            get_or_create(config, LISTENERS)?[&our_name] =
                json!({"listen": [format!(":{port}")], "automatic_https": automatic_https});
            our_name.clone()
        }
    };
    let listeners = get_or_create(config, LISTENERS)?;
    let mut list = listeners[&name]["routes"].clone();
    replace_ours(&mut list, &id_prefix(server), routes);
    if name == our_name && items(&list).next().is_none() {
        remove_key(listeners, &our_name);
    } else if !list.is_null() {
        *get_or_create(listeners, &[&name, "routes"])? = list;
    }
    Ok(())
}

/// Sets which of one listener's requests go to the request log.
fn set_listener_logs(
    config: &mut Value,
    server: &Server,
    scheme: Scheme,
    routes: Option<&Routes>,
) -> Result<()> {
    let Some(name) = listener_on(config, port_for(server, scheme)) else { return Ok(()) };
    let listener = get_or_create(get_or_create(config, LISTENERS)?, &[&name])?;
    let logger = request_log::default_logger(server);
    if !Features::of(server).logs_all_sites {
        let domains = routes.map(|routes| routes.logged_domains(scheme)).unwrap_or_default();
        set_logged_domains(listener, &logger, domains)?;
    } else if routes.is_some_and(Routes::has_request_log) {
        listener["logs"] = json!({"default_logger_name": logger});
    } else {
        remove_key(listener, "logs");
    }
    Ok(())
}

/// Sends a listener's requests for `domains` to `logger`. A listener that had no access log still
/// has none for its other sites.
fn set_logged_domains(listener: &mut Value, logger: &str, domains: Vec<&String>) -> Result<()> {
    let log_nothing = json!({"skip_unmapped_hosts": true, "logger_names": {}});
    let mut logs = listener.get("logs").cloned().unwrap_or_default();
    if logs.is_null() {
        logs = log_nothing.clone();
    }
    if let Some(by_domain) = logs.get_mut("logger_names").and_then(Value::as_object_mut) {
        by_domain.retain(|_, loggers| *loggers != json!([logger]));
    }
    for domain in domains {
        *get_or_create(&mut logs, &["logger_names", domain])? = json!([logger]);
    }
    if logs == log_nothing {
        remove_key(listener, "logs");
    } else {
        listener["logs"] = logs;
    }
    Ok(())
}

/// Adds one of Cutover's loggers and excludes its entries from Caddy's default log. With no
/// `settings`, it undoes both.
fn set_logger(config: &mut Value, name: &str, settings: Option<Value>) -> Result<()> {
    if settings.is_none() && config.pointer(&format!("/logging/logs/{name}")).is_none() {
        return Ok(());
    }
    let logs = get_or_create(config, &["logging", "logs"])?;
    let exclude = get_or_create(logs, &["default", "exclude"])?;
    let mut excluded: Vec<_> = items(exclude).cloned().collect();
    let entries = json!(format!("http.log.access.{name}"));
    if settings.is_none() {
        excluded.retain(|other| *other != entries);
    } else if !excluded.contains(&entries) {
        excluded.push(entries);
    }
    *exclude = excluded.into();
    match settings {
        Some(settings) => logs[name] = settings,
        None => remove_key(logs, name),
    }
    Ok(())
}

/// Replaces Cutover's items in `list`, at the same position. If the list has none yet, the new
/// ones go first, before any catch-all.
fn replace_ours(list: &mut Value, id_prefix: &str, ours: Vec<Value>) {
    let position = items(list).position(|item| is_ours(item, id_prefix));
    if position.is_none() && ours.is_empty() {
        return;
    }
    let at = position.unwrap_or(0);
    let mut merged: Vec<_> =
        items(list).filter(|item| !is_ours(item, id_prefix)).cloned().collect();
    merged.splice(at..at, ours);
    *list = merged.into();
}

fn is_ours(item: &Value, id_prefix: &str) -> bool {
    item["@id"].as_str().is_some_and(|id| id.starts_with(id_prefix))
}

fn port_for(server: &Server, scheme: Scheme) -> u16 {
    match scheme {
        Scheme::Http => server.http_port,
        Scheme::Https => server.https_port,
    }
}

/// Each listener, with its name.
fn listeners(config: &Value) -> impl Iterator<Item = (&String, &Value)> {
    config.pointer("/apps/http/servers").and_then(Value::as_object).into_iter().flatten()
}

/// The name of the listener on `port`.
fn listener_on(config: &Value, port: u16) -> Option<String> {
    let (name, _) =
        listeners(config).find(|(_, listener)| ports_of(listener).any(|p| p == port))?;
    Some(name.clone())
}

fn ports_of(listener: &Value) -> impl Iterator<Item = u16> {
    items(&listener["listen"])
        .filter_map(|address| address.as_str()?.rsplit_once(':')?.1.parse().ok())
}

/// The top-level routes of every listener.
fn all_routes(config: &Value) -> impl Iterator<Item = &Value> {
    listeners(config).flat_map(|(_, listener)| items(&listener["routes"]))
}

/// The items of a JSON array. Any other value has none.
fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// The value at `path`. Missing objects on the way are created, and a missing value is `null`.
fn get_or_create<'a>(mut value: &'a mut Value, path: &[&str]) -> Result<&'a mut Value> {
    for key in path {
        ensure!(
            value.is_null() || value.is_object(),
            "cannot add `{key}` to Caddy's configuration, because its parent is not an object"
        );
        value = &mut value[*key];
    }
    Ok(value)
}

fn remove_key(object: &mut Value, key: &str) {
    if let Some(object) = object.as_object_mut() {
        object.remove(key);
    }
}
