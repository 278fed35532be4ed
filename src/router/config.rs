//! Puts Cutover's routes into a Caddy configuration, and changes nothing else in it. No I/O.

use std::collections::BTreeSet;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

use super::routes::{Routes, mark};
use super::{Site, late, policies, record};
use crate::model::{Server, names};

const SERVERS: &[&str] = &["apps", "http", "servers"];
const POLICIES: &[&str] = &["apps", "tls", "automation", "policies"];

fn servers(config: &Value) -> impl Iterator<Item = (&String, &Value)> {
    config.pointer("/apps/http/servers").and_then(Value::as_object).into_iter().flatten()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn is_marked(item: &Value, mark: &str) -> bool {
    item["@id"].as_str().is_some_and(|id| id.starts_with(mark))
}

fn ports_of(server: &Value) -> impl Iterator<Item = u16> {
    items(&server["listen"])
        .filter_map(|address| address.as_str()?.rsplit_once(':')?.1.parse().ok())
}

fn listener_on(config: &Value, port: u16) -> Option<String> {
    let found = servers(config).find(|(_, server)| ports_of(server).any(|known| known == port));
    found.map(|(name, _)| name.clone())
}

/// The ports that Caddy listens on. For its own sites with TLS it also takes the HTTP port, to redirect.
pub fn ports(config: &Value) -> BTreeSet<u16> {
    let redirects = |(_, server): (&String, &Value)| {
        let automatic = &server["automatic_https"];
        automatic["disable"] != true && automatic["disable_redirects"] != true
    };
    let http_port = config
        .pointer("/apps/http/http_port")
        .and_then(Value::as_u64)
        .map_or(Ok(80), u16::try_from);
    let implied = http_port.ok().filter(|_| servers(config).any(redirects));
    servers(config).flat_map(|(_, server)| ports_of(server)).chain(implied).collect()
}

pub fn has_routes(config: &Value, server: &Server) -> bool {
    servers(config)
        .flat_map(|(_, server)| items(&server["routes"]))
        .any(|route| is_marked(route, &mark(server)))
}

/// The sites that the configuration was made for, if it has room for late ones.
pub fn named_sites(config: &Value, server: &Server) -> Option<Vec<Site>> {
    let routes = servers(config).flat_map(|(_, server)| items(&server["routes"]));
    routes.filter(|route| is_marked(route, &mark(server))).find_map(late::read_note)
}

/// The value at `path`, which is made if it is missing.
fn reach<'a>(config: &'a mut Value, path: &[&str]) -> Result<&'a mut Value> {
    path.iter().try_fold(config, |value, key| {
        let usable = value.is_null() || value.is_object();
        usable
            .then(|| &mut value[*key])
            .with_context(|| format!("Caddy's configuration has no place for `{key}`"))
    })
}

/// Replaces the marked items of `list` where they stand. New ones go first, before any catch-all.
fn splice(list: &mut Value, mark: &str, ours: Vec<Value>) {
    let at = items(list).position(|item| is_marked(item, mark));
    if at.is_some() || !ours.is_empty() {
        let mut kept: Vec<_> = items(list).filter(|item| !is_marked(item, mark)).cloned().collect();
        kept.splice(at.unwrap_or(0)..at.unwrap_or(0), ours);
        *list = kept.into();
    }
}

/// Gives the listener on `port` these routes, making one with `automatic_https` if there is none.
fn place(
    config: &mut Value,
    port: u16,
    mark: &str,
    routes: Vec<Value>,
    automatic_https: Value,
) -> Result<()> {
    let own = format!("cutover_{port}");
    let name = match listener_on(config, port) {
        Some(name) => name,
        None if routes.is_empty() => return Ok(()),
        None => {
            reach(config, SERVERS)?[&own] =
                json!({"listen": [format!(":{port}")], "automatic_https": automatic_https});
            own.clone()
        }
    };
    let all = reach(config, SERVERS)?;
    let mut list = all[&name]["routes"].clone();
    splice(&mut list, mark, routes);
    if name == own && items(&list).next().is_none() {
        all.as_object_mut().map(|all| all.remove(&own));
    } else if !list.is_null() {
        *reach(all, &[&name, "routes"])? = list;
    }
    Ok(())
}

/// Sends a listener's requests for `domains` to Cutover's log. One that kept no log keeps none for its other sites.
fn log_domains(listener: &mut Value, mark: &str, domains: Vec<&String>) -> Result<()> {
    let mut logs = listener.get("logs").cloned().unwrap_or_default();
    let only_ours = json!({"skip_unmapped_hosts": true, "logger_names": {}});
    if logs.is_null() {
        logs = only_ours.clone();
    }
    if let Some(names) = logs.get_mut("logger_names").and_then(Value::as_object_mut) {
        names.retain(|_, loggers| *loggers != json!([mark]));
    }
    for domain in domains {
        *reach(&mut logs, &["logger_names", domain])? = json!([mark]);
    }
    if logs == only_ours {
        listener.as_object_mut().map(|listener| listener.remove("logs"));
    } else {
        listener["logs"] = logs;
    }
    Ok(())
}

/// Adds or removes Cutover's log, and keeps its entries out of Caddy's default one.
fn set_log(config: &mut Value, mark: &str, log: Option<Value>) -> Result<()> {
    if log.is_none() && config.pointer(&format!("/logging/logs/{mark}")).is_none() {
        return Ok(());
    }
    let logger = json!(format!("http.log.access.{mark}"));
    let logs = reach(config, &["logging", "logs"])?;
    let excluded = reach(logs, &["default", "exclude"])?;
    let mut names: Vec<_> =
        items(excluded).filter(|name| log.is_some() || **name != logger).cloned().collect();
    if log.is_some() && !names.contains(&logger) {
        names.push(logger);
    }
    *excluded = names.into();
    match log {
        Some(log) => logs[mark] = log,
        None => drop(logs.as_object_mut().map(|logs| logs.remove(mark))),
    }
    Ok(())
}

fn replace(config: &Value, server: &Server, routes: Option<&Routes>) -> Result<Value> {
    let (mut config, mark) = (config.clone(), mark(server));
    place(
        &mut config,
        server.http_port,
        &mark,
        routes.map(Routes::http).unwrap_or_default(),
        json!({"disable": true}),
    )?;
    place(
        &mut config,
        server.https_port,
        &mark,
        routes.map(Routes::https).unwrap_or_default(),
        json!({"disable_redirects": true}),
    )?;
    for (port, tls) in [(server.http_port, false), (server.https_port, true)] {
        let Some(name) = listener_on(&config, port) else { continue };
        let (listener, log) =
            (reach(reach(&mut config, SERVERS)?, &[&name])?, record::usual_log(server));
        if server.has_external_caddy() {
            log_domains(
                listener,
                &log,
                routes.map(|routes| routes.recorded_domains(tls)).unwrap_or_default(),
            )?;
        } else if routes.is_some_and(Routes::records_any) {
            listener["logs"] = json!({"default_logger_name": log});
        } else {
            listener.as_object_mut().map(|listener| listener.remove("logs"));
        }
    }
    for log in [record::usual_log(server), record::whole_log(server)] {
        let settings =
            routes.is_some_and(Routes::records_any).then(|| record::settings(server, &log));
        set_log(&mut config, &log, settings)?;
    }
    if let Some(relay) = routes.and_then(Routes::relay) {
        reach(&mut config, SERVERS)?[super::overlay::RELAY] = relay;
    }
    let policies = routes.map(policies::of).unwrap_or_default();
    if policies.iter().any(|policy| policy["on_demand"] == true) {
        *reach(&mut config, &["apps", "tls", "automation", "on_demand"])? = late::on_demand(server);
    }
    if !policies.is_empty() || config.pointer("/apps/tls/automation/policies").is_some() {
        splice(reach(&mut config, POLICIES)?, &mark, policies);
    }
    Ok(config)
}

pub fn with_routes(config: &Value, routes: &Routes) -> Result<Value> {
    let mark = mark(routes.server);
    let others = servers(config)
        .flat_map(|(_, server)| items(&server["routes"]))
        .filter(|route| !is_marked(route, &mark));
    let taken: Vec<_> = others
        .flat_map(|route| items(&route["match"]))
        .flat_map(|matcher| items(&matcher["host"]))
        .collect();
    for (site, _) in &routes.sites {
        if let Some(domain) = site.domains.iter().find(|domain| {
            taken.iter().any(|name| name.as_str().is_some_and(|name| names::overlap(name, domain)))
        }) {
            bail!(
                "Caddy already has a site of its own for {domain}: remove that, or give {} another domain",
                site.app
            );
        }
    }
    replace(config, routes.server, Some(routes))
}

pub fn without_routes(config: &Value, server: &Server) -> Value {
    replace(config, server, None).unwrap_or_else(|_| config.clone())
}
