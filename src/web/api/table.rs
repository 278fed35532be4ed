//! The API's routes. Each handler reads its request and calls one method of `Control`.

use warp::reply::Response;

use super::endpoint::{Call, Endpoint, NoBody};
use crate::control::requests::{Exec, SecretValue};
use crate::control::views::Frame;
use crate::control::{
    Access, LogOptions, LogRequest, RemovalOptions, RestartOptions, Result, SecretOptions,
};
use crate::model::{
    AuditEntry, Delivery, Event, HealthResult, MetricSample, Release, Role, Run, Webhook,
};
use crate::web::reply;

const VIEWER: Access = Access::Tenant(Role::Viewer);
const DEPLOYER: Access = Access::Tenant(Role::Deployer);
const ADMIN: Access = Access::Tenant(Role::Admin);
const OPERATOR_VIEWER: Access = Access::Operator(Role::Viewer);
const OPERATOR: Access = Access::Operator(Role::Admin);

/// Defines a JSON route from its method and path, the role that it needs, its summary and its
/// handler. The handler takes the [`Call`], and the parsed body if the route has one.
macro_rules! route {
    ($route:literal, $access:ident, $summary:literal, |$call:ident| $handler:expr) => {
        Endpoint::json(
            $route,
            $access,
            $summary,
            |$call: Call, _: NoBody| async move { $handler.await },
        )
    };
    (
        $route:literal, $access:ident, $summary:literal,
        |$call:ident, $body:pat_param| $handler:expr
    ) => {
        Endpoint::json(
            $route,
            $access,
            $summary,
            |$call: Call, $body| async move { $handler.await },
        )
    };
}

/// Returns every route of the API.
pub fn endpoints() -> Vec<Endpoint> {
    let groups = [
        system_routes(),
        server_routes(),
        app_routes(),
        deploy_routes(),
        history_routes(),
        instance_routes(),
        run_routes(),
        event_routes(),
        access_routes(),
    ];
    groups.into_iter().flatten().collect()
}

#[rustfmt::skip]
fn system_routes() -> Vec<Endpoint> {
    vec![
        route!("GET status", VIEWER, "Get the status of every server and app",
            |c| c.control.status(c.caller)),
        route!("GET health", OPERATOR_VIEWER, "Check the database, Docker, servers and extensions",
            |c| c.control.health()),
        route!("GET nodes", OPERATOR_VIEWER, "List the running Cutover nodes",
            |c| c.control.nodes()),
        route!("GET workers", OPERATOR_VIEWER, "List the background workers and their last runs",
            |c| async { Ok(c.control.workers()) }),
    ]
}

#[rustfmt::skip]
fn server_routes() -> Vec<Endpoint> {
    vec![
        route!("GET servers?cursor&limit", VIEWER, "List servers",
            |c| c.control.servers(c.caller, c.paging()?)),
        route!("POST servers", OPERATOR, "Add a server",
            |c, body| c.control.add_server(c.caller, body)).created(),
        route!("GET servers/{server}", VIEWER, "Get a server",
            |c| c.control.server(c.caller, c.name())),
        route!("PATCH servers/{server}", OPERATOR, "Change a server's settings",
            |c, body| c.control.change_server(c.caller, c.name(), body)),
        route!("DELETE servers/{server}?purge&force", OPERATOR, "Remove a server",
            |c| c.control.remove_server(c.caller, c.name(), removal_options(&c)?)),
        route!("POST servers/{server}/check", OPERATOR, "Check that a server can take deploys",
            |c| c.control.check_server(c.caller, c.name())),
        route!("GET servers/{server}/readings?cursor&limit", VIEWER, "List disk space samples",
            |c| c.control.disk_samples(c.caller, c.name(), c.paging()?)),
    ]
}

#[rustfmt::skip]
fn app_routes() -> Vec<Endpoint> {
    vec![
        route!("GET apps?cursor&limit", VIEWER, "List apps",
            |c| c.control.apps(c.caller, c.paging()?)),
        route!("POST apps", ADMIN, "Add an app",
            |c, body| c.control.add_app(c.caller, body)).created(),
        route!("GET apps/{app}", VIEWER, "Get an app",
            |c| c.control.app(c.caller, c.name())),
        route!("PATCH apps/{app}", ADMIN, "Change an app's settings",
            |c, body| c.control.change_app(c.caller, c.name(), body)),
        route!("DELETE apps/{app}?purge&force", ADMIN, "Remove an app; purge deletes its data too",
            |c| c.control.remove_app(c.caller, c.name(), removal_options(&c)?)),
        route!("PUT apps/{app}/domains/{domain}", ADMIN, "Add a domain",
            |c| c.control.add_domain(c.caller, c.name(), c.child_name())),
        route!("DELETE apps/{app}/domains/{domain}", ADMIN, "Remove a domain",
            |c| c.control.remove_domain(c.caller, c.name(), c.child_name())),
        route!("GET apps/{app}/env", VIEWER, "Get an app's environment variables",
            |c| c.control.variables(c.caller, c.name())),
        route!("PATCH apps/{app}/env", ADMIN, "Set variables; null removes one",
            |c, body| c.control.change_variables(c.caller, c.name(), body)),
        route!("GET apps/{app}/secrets?cursor&limit", VIEWER, "List the names of an app's secrets",
            |c| c.control.secrets(c.caller, c.name(), c.paging()?)),
        route!("PATCH apps/{app}/secrets?checks", ADMIN, "Set several secrets atomically",
            |c, body| c.control.set_secrets(c.caller, c.name(), secret_options(&c)?, body)),
        route!("PUT apps/{app}/secrets/{key}?checks", ADMIN, "Set a secret",
            |c, SecretValue { value }| c.control
                .set_secret(c.caller, c.name(), c.child_name(), secret_options(&c)?, &value)),
        route!("DELETE apps/{app}/secrets/{key}?checks", ADMIN, "Remove a secret",
            |c| c.control.remove_secret(c.caller, c.name(), c.child_name(), secret_options(&c)?)),
    ]
}

#[rustfmt::skip]
fn deploy_routes() -> Vec<Endpoint> {
    vec![
        route!("POST apps/{app}/deploy", DEPLOYER, "Queue a deploy",
            |c, body| c.control.deploy(c.caller, c.name(), body)).accepted(),
        route!("POST apps/{app}/rollback", DEPLOYER, "Queue a rollback",
            |c, body| c.control.roll_back(c.caller, c.name(), body)).accepted(),
        route!("POST apps/{app}/restart?apply", DEPLOYER, "Queue a restart",
            |c| c.control.restart(c.caller, c.name(), restart_options(&c)?)).accepted(),
        route!("POST apps/{app}/start?apply", DEPLOYER, "Start a stopped app",
            |c| c.control.start(c.caller, c.name(), restart_options(&c)?)).accepted(),
        route!("POST apps/{app}/stop", DEPLOYER, "Stop an app",
            |c| c.control.stop(c.caller, c.name())).accepted(),
    ]
}

#[rustfmt::skip]
fn history_routes() -> Vec<Endpoint> {
    vec![
        route!("GET apps/{app}/runs?cursor&limit", VIEWER, "List an app's runs",
            |c| c.control.history::<Run>(c.caller, c.name(), c.paging()?)),
        route!("GET apps/{app}/releases?cursor&limit", VIEWER, "List an app's releases",
            |c| c.control.history::<Release>(c.caller, c.name(), c.paging()?)),
        route!("GET apps/{app}/releases/{version}", VIEWER, "Get a release",
            |c| c.control.release(c.caller, c.name(), c.child_name())),
        route!("GET apps/{app}/deliveries?cursor&limit", VIEWER, "List received webhooks",
            |c| c.control.history::<Delivery>(c.caller, c.name(), c.paging()?)),
        route!("GET apps/{app}/health?cursor&limit", VIEWER, "List health check results",
            |c| c.control.history::<HealthResult>(c.caller, c.name(), c.paging()?)),
        route!("GET apps/{app}/readings?cursor&limit", VIEWER, "List an app's metric samples",
            |c| c.control.history::<MetricSample>(c.caller, c.name(), c.paging()?)),
    ]
}

#[rustfmt::skip]
fn instance_routes() -> Vec<Endpoint> {
    vec![
        Endpoint::raw::<_, Frame, _>("GET apps/{app}/logs?lines&follow", VIEWER,
            "Stream the output of an app's instances", reply::NDJSON,
            |c, _: NoBody, _| stream_app_logs(c)),
        Endpoint::raw::<_, Frame, _>("POST apps/{app}/exec", ADMIN,
            "Run a command with an instance's files and variables", reply::NDJSON,
            |c, body, _| exec(c, body)),
    ]
}

#[rustfmt::skip]
fn run_routes() -> Vec<Endpoint> {
    vec![
        route!("GET runs/{run}", VIEWER, "Get a run and its stages",
            |c| c.control.run(c.caller, c.name())),
        route!("GET runs/{run}/logs?after&wait", VIEWER, "Get the next lines of a run's log",
            |c| c.control.log(c.caller, c.name(), log_options(&c)?)),
        route!("POST runs/{run}/approve", DEPLOYER, "Approve a run",
            |c| c.control.approve(c.caller, c.name())),
        route!("POST runs/{run}/promote", DEPLOYER, "Promote a canary",
            |c| c.control.promote(c.caller, c.name())),
        route!("POST runs/{run}/retry", DEPLOYER, "Queue a finished run again",
            |c| c.control.retry(c.caller, c.name())).accepted(),
        route!("POST runs/{run}/cancel", DEPLOYER, "Cancel a run",
            |c| c.control.cancel(c.caller, c.name())),
    ]
}

#[rustfmt::skip]
fn event_routes() -> Vec<Endpoint> {
    vec![
        route!("GET events?cursor&limit", VIEWER, "List events",
            |c| c.control.tenant_list::<Event>(c.caller, c.paging()?)),
        Endpoint::raw::<_, Event, _>("GET events/stream?after", VIEWER,
            "Stream events; send Last-Event-ID to resume", reply::EVENT_STREAM,
            |c, _: NoBody, _| stream_events(c)),
        route!("GET audit?cursor&limit", ADMIN, "List the audit log",
            |c| c.control.tenant_list::<AuditEntry>(c.caller, c.paging()?)),
        route!("GET webhooks?cursor&limit", ADMIN, "List outbound webhooks",
            |c| c.control.tenant_list::<Webhook>(c.caller, c.paging()?)),
        route!("POST webhooks", ADMIN, "Add an outbound webhook",
            |c, body| c.control.add_webhook(c.caller, body)).created(),
        route!("DELETE webhooks/{webhook}", ADMIN, "Remove an outbound webhook",
            |c| c.control.remove_webhook(c.caller, c.name())),
    ]
}

#[rustfmt::skip]
fn access_routes() -> Vec<Endpoint> {
    vec![
        route!("GET tokens?tenant&cursor&limit", ADMIN, "List tokens",
            |c| c.control
                .tokens(c.caller, c.parameter::<String>("tenant")?.as_deref(), c.paging()?)),
        route!("POST tokens", ADMIN, "Create a token",
            |c, body| c.control.add_token(c.caller, body)).created(),
        route!("DELETE tokens/{token}?tenant", ADMIN, "Revoke a token",
            |c| c.control
                .revoke_token(c.caller, c.parameter::<String>("tenant")?.as_deref(), c.name())),
        route!("GET tenants?cursor&limit", OPERATOR, "List tenants",
            |c| c.control.tenants(c.paging()?)),
        route!("POST tenants", OPERATOR, "Add a tenant",
            |c, body| c.control.add_tenant(body)).created(),
        route!("PATCH tenants/{tenant}", OPERATOR, "Change a tenant",
            |c, body| c.control.change_tenant(c.caller, c.name(), body)),
        route!("DELETE tenants/{tenant}", OPERATOR, "Remove a tenant",
            |c| c.control.remove_tenant(c.caller, c.name())),
        route!("PUT tenants/{tenant}/servers/{server}", OPERATOR, "Grant access to a server",
            |c| c.control.grant_server(c.caller, c.name(), c.child_name())),
        route!("DELETE tenants/{tenant}/servers/{server}", OPERATOR, "Revoke access to a server",
            |c| c.control.revoke_server(c.caller, c.name(), c.child_name())),
    ]
}

async fn stream_app_logs(call: Call) -> Result<Response> {
    let lines = call.parameter("lines")?.unwrap_or(100);
    let request = LogRequest { lines, follow: call.flag("follow")? };
    let frames = call.control.app_logs(call.caller, call.name(), request).await?;
    Ok(reply::lines(frames))
}

async fn exec(call: Call, body: Exec) -> Result<Response> {
    let frames = call.control.exec(call.caller, call.name(), body).await?;
    Ok(reply::lines(frames))
}

async fn stream_events(call: Call) -> Result<Response> {
    let last_event_id = call.request.header("last-event-id").and_then(|id| id.parse::<u32>().ok());
    let after = last_event_id.or(call.parameter("after")?);
    let events = call.control.follow_events(call.caller, after.map(u64::from)).await?;
    Ok(reply::events(events))
}

fn removal_options(call: &Call) -> Result<RemovalOptions> {
    Ok(RemovalOptions { purge: call.flag("purge")?, force: call.flag("force")? })
}

fn secret_options(call: &Call) -> Result<SecretOptions> {
    Ok(SecretOptions { for_checks: call.flag("checks")? })
}

fn restart_options(call: &Call) -> Result<RestartOptions> {
    Ok(RestartOptions { apply: call.flag("apply")? })
}

fn log_options(call: &Call) -> Result<LogOptions> {
    let after = call.parameter::<u32>("after")?.unwrap_or(0);
    Ok(LogOptions { after: after.into(), wait: call.flag("wait")? })
}
