//! The routes. Each reads its request and calls one use case.

use super::endpoint::{Call, Endpoint, Nothing};
use crate::control::Access;
use crate::control::requests::SecretValue;
use crate::control::views::Frame;
use crate::model::{
    AuditEntry, Delivery, Event, HealthResult, MetricSample, Release, Role, Run, Webhook,
};
use crate::web::reply;

const VIEWER: Access = Access::Tenant(Role::Viewer);
const DEPLOYER: Access = Access::Tenant(Role::Deployer);
const ADMIN: Access = Access::Tenant(Role::Admin);
const MONITOR: Access = Access::Operator(Role::Viewer);
const OPERATOR: Access = Access::Operator(Role::Admin);

macro_rules! route {
    ($line:literal, $access:ident, $summary:literal, |$call:ident| $answer:expr) => {
        Endpoint::json(
            $line,
            $access,
            $summary,
            |$call: Call, _: Nothing| async move { $answer.await },
        )
    };
    ($line:literal, $access:ident, $summary:literal, |$call:ident, $body:pat_param| $answer:expr) => {
        Endpoint::json($line, $access, $summary, |$call: Call, $body| async move { $answer.await })
    };
}

#[rustfmt::skip]
pub fn endpoints() -> Vec<Endpoint> {
    vec![
        route!("GET status", VIEWER, "Every server and app", |c| c.control.status(c.caller)),
        route!("GET health", MONITOR, "Check the store, Docker, each server and each extension", |c| c.control.health()),
        route!("GET nodes", MONITOR, "The nodes that are serving", |c| c.control.nodes()),
        route!("GET workers", MONITOR, "Each worker's last run", |c| async { Ok(c.control.workers()) }),

        route!("GET servers?cursor&limit", VIEWER, "List servers", |c| c.control.servers(c.caller, c.paging()?)),
        route!("POST servers", OPERATOR, "Add a server", |c, body| c.control.add_server(c.caller, body)).created(),
        route!("GET servers/{server}", VIEWER, "A server", |c| c.control.server(c.caller, c.name())),
        route!("PATCH servers/{server}", OPERATOR, "Change a server", |c, body| c.control.change_server(c.caller, c.name(), body)),
        route!("DELETE servers/{server}?purge&force", OPERATOR, "Remove a server",
            |c| c.control.remove_server(c.caller, c.name(), c.flag("purge")?, c.flag("force")?)),
        route!("POST servers/{server}/check", OPERATOR, "Diagnose a server", |c| c.control.check_server(c.caller, c.name())),
        route!("GET servers/{server}/readings?cursor&limit", VIEWER, "Its free disk space over time",
            |c| c.control.disk_readings(c.caller, c.name(), c.paging()?)),

        route!("GET apps?cursor&limit", VIEWER, "List apps", |c| c.control.apps(c.caller, c.paging()?)),
        route!("POST apps", ADMIN, "Add an app", |c, body| c.control.add_app(c.caller, body)).created(),
        route!("GET apps/{app}", VIEWER, "An app", |c| c.control.app(c.caller, c.name())),
        route!("PATCH apps/{app}", ADMIN, "Change an app", |c, body| c.control.change_app(c.caller, c.name(), body)),
        route!("DELETE apps/{app}?purge&force", ADMIN, "Remove an app",
            |c| c.control.remove_app(c.caller, c.name(), c.flag("purge")?, c.flag("force")?)),
        route!("PUT apps/{app}/domains/{domain}", ADMIN, "Add a domain", |c| c.control.set_domain(c.caller, c.name(), c.last_name(), true)),
        route!("DELETE apps/{app}/domains/{domain}", ADMIN, "Remove a domain", |c| c.control.set_domain(c.caller, c.name(), c.last_name(), false)),
        route!("GET apps/{app}/env", VIEWER, "Its variables", |c| c.control.variables(c.caller, c.name())),
        route!("PATCH apps/{app}/env", ADMIN, "Set variables; null removes one", |c, body| c.control.change_variables(c.caller, c.name(), body)),
        route!("GET apps/{app}/secrets?cursor&limit", VIEWER, "Its secrets' names", |c| c.control.secrets(c.caller, c.name(), c.paging()?)),
        route!("PATCH apps/{app}/secrets?checks", ADMIN, "Set several secrets, or none of them",
            |c, body| c.control.set_secrets(c.caller, c.name(), c.flag("checks")?, body)),
        route!("PUT apps/{app}/secrets/{key}?checks", ADMIN, "Set a secret",
            |c, SecretValue { value }| c.control.set_secret(c.caller, c.name(), c.last_name(), c.flag("checks")?, &value)),
        route!("DELETE apps/{app}/secrets/{key}?checks", ADMIN, "Remove a secret",
            |c| c.control.remove_secret(c.caller, c.name(), c.last_name(), c.flag("checks")?)),

        route!("POST apps/{app}/deploy", DEPLOYER, "Queue a deploy", |c, body| c.control.deploy(c.caller, c.name(), body)).accepted(),
        route!("POST apps/{app}/rollback", DEPLOYER, "Queue a rollback", |c, body| c.control.roll_back(c.caller, c.name(), body)).accepted(),
        route!("POST apps/{app}/restart?apply", DEPLOYER, "Queue a restart", |c| c.control.restart(c.caller, c.name(), c.flag("apply")?)).accepted(),
        route!("POST apps/{app}/start?apply", DEPLOYER, "Start a stopped app", |c| c.control.start(c.caller, c.name(), c.flag("apply")?)).accepted(),
        route!("POST apps/{app}/stop", DEPLOYER, "Stop the app", |c| c.control.stop(c.caller, c.name())).accepted(),
        route!("GET apps/{app}/runs?cursor&limit", VIEWER, "Its runs", |c| c.control.history::<Run>(c.caller, c.name(), c.paging()?)),
        route!("GET apps/{app}/releases?cursor&limit", VIEWER, "Its releases", |c| c.control.history::<Release>(c.caller, c.name(), c.paging()?)),
        route!("GET apps/{app}/releases/{version}", VIEWER, "A release", |c| c.control.release(c.caller, c.name(), c.last_name())),
        route!("GET apps/{app}/deliveries?cursor&limit", VIEWER, "The webhooks that it has received",
            |c| c.control.history::<Delivery>(c.caller, c.name(), c.paging()?)),
        route!("GET apps/{app}/health?cursor&limit", VIEWER, "Its instances' health checks",
            |c| c.control.history::<HealthResult>(c.caller, c.name(), c.paging()?)),
        route!("GET apps/{app}/readings?cursor&limit", VIEWER, "Its CPU, memory and requests over time",
            |c| c.control.history::<MetricSample>(c.caller, c.name(), c.paging()?)),
        Endpoint::raw::<_, Frame, _>("GET apps/{app}/logs?lines&follow", VIEWER, "Its instances' output", reply::LINES, |c, _: Nothing, _| async move {
            let lines = c.parameter("lines")?.unwrap_or(100);
            c.control.app_logs(c.caller, c.name(), lines, c.flag("follow")?).await.map(reply::lines)
        }),
        Endpoint::raw::<_, Frame, _>("POST apps/{app}/exec", ADMIN, "Run a command beside an instance", reply::LINES, |c, body, _| async move {
            c.control.exec(c.caller, c.name(), body).await.map(reply::lines)
        }),

        route!("GET runs/{run}", VIEWER, "A run and its stages", |c| c.control.run(c.caller, c.name())),
        route!("GET runs/{run}/logs?after&wait", VIEWER, "The next lines of its log",
            |c| c.control.log(c.caller, c.name(), c.parameter::<u32>("after")?.unwrap_or(0).into(), c.flag("wait")?)),
        route!("POST runs/{run}/approve", DEPLOYER, "Approve a run", |c| c.control.approve(c.caller, c.name())),
        route!("POST runs/{run}/promote", DEPLOYER, "Promote a canary", |c| c.control.promote(c.caller, c.name())),
        route!("POST runs/{run}/retry", DEPLOYER, "Run it again", |c| c.control.retry(c.caller, c.name())).accepted(),
        route!("POST runs/{run}/cancel", DEPLOYER, "Cancel a run", |c| c.control.cancel(c.caller, c.name())),

        route!("GET events?cursor&limit", VIEWER, "List events", |c| c.control.tenant_list::<Event>(c.caller, c.paging()?)),
        Endpoint::raw::<_, Event, _>("GET events/stream?after", VIEWER, "Follow events; Last-Event-ID resumes", reply::EVENTS, |c, _: Nothing, _| async move {
            let after = c.request.header("last-event-id").and_then(|id| id.parse::<u32>().ok()).or(c.parameter("after")?);
            c.control.follow_events(c.caller, after.map(u64::from)).await.map(reply::events)
        }),
        route!("GET audit?cursor&limit", ADMIN, "Who changed what", |c| c.control.tenant_list::<AuditEntry>(c.caller, c.paging()?)),
        route!("GET webhooks?cursor&limit", ADMIN, "List outbound webhooks", |c| c.control.tenant_list::<Webhook>(c.caller, c.paging()?)),
        route!("POST webhooks", ADMIN, "Add an outbound webhook", |c, body| c.control.add_webhook(c.caller, body)).created(),
        route!("DELETE webhooks/{webhook}", ADMIN, "Remove an outbound webhook", |c| c.control.remove_webhook(c.caller, c.name())),

        route!("GET tokens?tenant&cursor&limit", ADMIN, "List tokens",
            |c| c.control.tokens(c.caller, c.parameter::<String>("tenant")?.as_deref(), c.paging()?)),
        route!("POST tokens", ADMIN, "Make a token", |c, body| c.control.add_token(c.caller, body)).created(),
        route!("DELETE tokens/{token}?tenant", ADMIN, "Revoke a token",
            |c| c.control.revoke_token(c.caller, c.parameter::<String>("tenant")?.as_deref(), c.name())),
        route!("GET tenants?cursor&limit", OPERATOR, "List tenants", |c| c.control.tenants(c.paging()?)),
        route!("POST tenants", OPERATOR, "Add a tenant", |c, body| c.control.add_tenant(body)).created(),
        route!("PATCH tenants/{tenant}", OPERATOR, "Change a tenant", |c, body| c.control.change_tenant(c.caller, c.name(), body)),
        route!("DELETE tenants/{tenant}", OPERATOR, "Remove a tenant", |c| c.control.remove_tenant(c.caller, c.name())),
        route!("PUT tenants/{tenant}/servers/{server}", OPERATOR, "Grant a server", |c| c.control.set_grant(c.caller, c.name(), c.last_name(), true)),
        route!("DELETE tenants/{tenant}/servers/{server}", OPERATOR, "Take a server back", |c| c.control.set_grant(c.caller, c.name(), c.last_name(), false)),
    ]
}
