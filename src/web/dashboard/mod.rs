//! The dashboard's routes.
//!
//! Pages only read. Each button calls the API, so the API's roles and audit log apply to it.

mod activity;
mod ansi;
mod app;
mod app_logs;
mod badge;
mod charts;
mod compare;
mod context;
mod graph;
mod home;
mod layout;
mod log;
mod login;
mod run;
mod settings;
mod widgets;

use std::sync::Arc;

use context::PageContext;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, StatusCode};
use maud::html;
use warp::reply::{Reply, Response, with_header};

use super::request::Request;
use super::{reply, session};
use crate::control::{Control, Problem, Result};

const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; \
    frame-ancestors 'none'";

/// The headers that are set on every response.
const SECURITY_HEADERS: [(&str, &str); 4] = [
    ("content-security-policy", CONTENT_SECURITY_POLICY),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub async fn route(control: Arc<Control>, path: &[&str], mut request: Request) -> Response {
    let asset = |media_type, content: &'static str| {
        Ok(with_header(content, CONTENT_TYPE, media_type).into_response())
    };
    let result = match (request.method.clone(), path) {
        (Method::GET, ["dashboard.css"]) => asset("text/css", include_str!("dashboard.css")),
        (Method::GET, ["dashboard.js"]) => asset("text/javascript", include_str!("dashboard.js")),
        (Method::GET, ["icon.svg"]) => asset("image/svg+xml", include_str!("icon.svg")),
        (Method::POST, ["login" | "logout"]) if request.is_cross_origin() => {
            Err(Problem::Forbidden("this form was submitted from another site".into()))
        }
        (Method::GET, ["login"]) => Ok(layout::response(StatusCode::OK, login::page("/", None))),
        (Method::POST, ["login"]) => login::log_in(&control, &mut request).await,
        (Method::POST, ["logout"]) => login::log_out(&control, &request).await,
        (Method::GET, ["apps", app, "badge.svg"]) => badge::response(&control, app, &request).await,
        (Method::GET, _) => authenticated_page(control, path, &request).await,
        _ => Err(request.not_found()),
    };
    let mut response = result.unwrap_or_else(|problem| error_response(problem, &request));
    for (name, value) in SECURITY_HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

async fn authenticated_page(
    control: Arc<Control>,
    path: &[&str],
    request: &Request,
) -> Result<Response> {
    let caller = session::authenticate(&control, request).await?;
    let context = PageContext { control: &control, caller, request };
    let content = match path {
        [] => home::page(&context).await?,
        ["apps", name] => app::page(&context, name).await?,
        ["apps", name, "logs"] => app_logs::page(&context, name).await?,
        ["apps", name, "compare"] => compare::page(&context, name).await?,
        ["runs", id] => run::page(&context, id).await?,
        ["runs", id, "log.txt"] => return log::download(control.clone(), caller, id).await,
        ["events"] => activity::events(&context).await?,
        ["audit"] => activity::audit(&context).await?,
        ["workers"] => activity::workers(&context)?,
        _ => return Err(request.not_found()),
    };
    Ok(layout::response(StatusCode::OK, layout::page(&context, content)))
}

/// Returns the login form for a 401, and an error page for any other problem. A 404 is a JSON
/// problem document instead if the client did not ask for HTML.
fn error_response(problem: Problem, request: &Request) -> Response {
    let accepts_html = request.header("accept").is_some_and(|accept| accept.contains("text/html"));
    if matches!(problem, Problem::NotFound(_)) && !accepts_html {
        return reply::problem(problem);
    }
    let (status, detail) = reply::status_and_detail(&problem);
    let page = if status == StatusCode::UNAUTHORIZED {
        login::page(&request.target(), None)
    } else {
        let body = html! {
            p { (detail) }
            a.button href="/" { "Back to the overview" }
        };
        layout::standalone_page(status.canonical_reason().unwrap_or("Error"), body)
    };
    layout::response(status, page)
}
