//! Who may call each route of the API. The routes come from the OpenAPI document.

use std::net::TcpListener;

use super::support::*;

/// One operation of the API, with the names of the operator's resources filled in.
struct Route {
    /// The method and the path.
    line: String,
    /// The weakest role that may call the route.
    role: String,
    is_operator_only: bool,
    /// Whether the path names a resource, such as an app.
    names_a_resource: bool,
}

impl Route {
    fn is_get(&self) -> bool {
        self.line.starts_with("GET ")
    }
}

/// The tokens that the routes are called with.
struct Tokens {
    viewer: String,
    deployer: String,
    /// An admin token of a tenant that owns nothing.
    other_tenant: String,
}

fn list_routes(cutover: &Cutover, run: &str) -> Vec<Route> {
    let names = [
        ("{app}", "shop"),
        ("{server}", "local"),
        ("{run}", run),
        ("{version}", "1"),
        ("{key}", "KEY"),
        ("{domain}", "shop.localhost"),
        ("{webhook}", "chat"),
        ("{token}", "viewer"),
        ("{tenant}", "default"),
    ];
    let document = cutover.api("openapi.json");
    let mut routes = Vec::new();
    for (template, operations) in document["paths"].as_object().unwrap() {
        let mut path = template.clone();
        for (placeholder, name) in names {
            path = path.replace(placeholder, name);
        }
        assert_lacks(&path, "{");
        for (method, operation) in operations.as_object().unwrap() {
            routes.push(Route {
                line: format!("{} {path}", method.to_uppercase()),
                role: operation["x-role"].as_str().unwrap().into(),
                is_operator_only: operation["x-operator-only"] == true,
                names_a_resource: path != *template,
            });
        }
    }
    assert!(routes.len() > 50);
    routes
}

/// Gives the operator one of each resource, and calls `check` for each route that `select` picks.
/// Then asserts that the calls have changed nothing.
fn check_routes(select: impl Fn(&Route) -> bool, check: impl Fn(&Cutover, &Tokens, &Route)) {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let run = shop.ship("v1");
    run.succeeds();
    cutover.set_secret("shop KEY", "hunter22");
    let chat = TcpListener::bind("127.0.0.1:0").unwrap();
    let chat_address = chat.local_addr().unwrap();
    cutover.ok(&format!("webhook add chat http://{chat_address}/ --event drift.unrepaired"));
    cutover.ok("tenant add other");
    let tokens = Tokens {
        viewer: cutover.ok("token add viewer --role viewer"),
        deployer: cutover.ok("token add deployer"),
        other_tenant: cutover.ok("token add outsider --role admin --tenant other"),
    };
    let audit_entries = cutover.api("audit")["total"].take();

    let mut routes = list_routes(&cutover, &run.id);
    routes.retain(select);
    assert!(!routes.is_empty());
    for route in &routes {
        check(&cutover, &tokens, route);
    }
    assert_eq!(cutover.api("audit")["total"], audit_entries);
    assert_eq!(shop.served_version(), "v1");
}

#[test]
fn every_route_requires_a_valid_token() {
    check_routes(
        |_| true,
        |cutover, _, Route { line, .. }| {
            assert_eq!(cutover.request_without_token(line, "{}").status, 401, "{line}");
            assert_eq!(cutover.request_with_token("made-up", line, "{}").status, 401, "{line}");
        },
    );
}

#[test]
fn every_route_refuses_a_role_that_is_too_weak_and_a_viewer_can_only_read() {
    check_routes(
        |_| true,
        |cutover, tokens, route| {
            let line = &route.line;
            assert!(route.is_get() || route.role != "viewer", "{line}");
            let too_weak = match route.role.as_str() {
                "viewer" => vec![],
                "deployer" => vec![&tokens.viewer],
                "admin" => vec![&tokens.viewer, &tokens.deployer],
                other => panic!("{line} has the unknown role {other}"),
            };
            for token in too_weak {
                assert_eq!(cutover.request_with_token(token, line, "{}").status, 403, "{line}");
            }
        },
    );
}

#[test]
fn another_tenants_resources_are_not_found() {
    check_routes(
        |route| route.names_a_resource,
        |cutover, tokens, Route { line, .. }| {
            let body = if line.contains("/secrets/") { r#"{"value": "x"}"# } else { "{}" };
            let answer = cutover.request_with_token(&tokens.other_tenant, line, body);
            assert_eq!(answer.status, 404, "{line}");
        },
    );
}

#[test]
fn the_operators_routes_refuse_another_tenants_admin() {
    check_routes(
        |route| route.is_operator_only && !route.names_a_resource,
        |cutover, tokens, Route { line, .. }| {
            let answer = cutover.request_with_token(&tokens.other_tenant, line, "{}");
            assert_eq!(answer.status, 403, "{line}");
        },
    );
}

#[test]
fn lists_show_nothing_of_another_tenant() {
    let is_list = |route: &Route| {
        route.is_get()
            && !route.names_a_resource
            && !route.is_operator_only
            && !route.line.ends_with("/stream")
    };
    check_routes(is_list, |cutover, tokens, Route { line, .. }| {
        let answer = cutover.request_with_token(&tokens.other_tenant, line, "");
        assert_eq!(answer.status, 200, "{line}: {answer:?}");
        for name in ["shop", "local", "chat", "viewer"] {
            assert!(!answer.body.contains(name), "{line}: {answer:?}");
        }
    });
}

#[test]
fn neither_a_query_parameter_nor_the_dashboard_reaches_another_tenant() {
    let cutover = Cutover::start();
    let run = cutover.app("shop", "").ship("v1");
    run.succeeds();
    cutover.ok("tenant add other");
    let token = cutover.ok("token add outsider --role admin --tenant other");
    for line in ["GET /api/v1/tokens?tenant=default", &format!("GET /runs/{}", run.id)] {
        assert_eq!(cutover.request_with_token(&token, line, "{}").status, 404, "{line}");
    }
}

#[test]
fn every_schema_that_the_openapi_document_refers_to_is_defined() {
    let document = Cutover::start().api("openapi.json");
    for reference in document.to_string().split("#/components/schemas/").skip(1) {
        let name = reference.split('"').next().unwrap();
        assert!(document["components"]["schemas"][name].is_object(), "{name}");
    }
}
