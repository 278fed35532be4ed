//! The dashboard. Pages only read: each button on them is a call to the API, with its roles and its audit.

mod activity;
mod ansi;
mod app;
mod badge;
mod charts;
mod compare;
mod graph;
mod home;
mod layout;
mod log;
mod run;
mod settings;
mod widgets;

use std::sync::Arc;

use http::header::{CONTENT_TYPE, LOCATION, SET_COOKIE};
use http::{HeaderValue, Method, StatusCode};
use maud::html;
use warp::reply::{Reply, Response, with_header, with_status};

use super::request::Request;
use super::{reply, session};
use crate::control::{Access, Caller, Control, Problem, Result};
use crate::model::Role;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
const LARGEST_FORM: usize = 1 << 20;

/// A request by someone who is signed in.
struct Visit<'a> {
    control: &'a Arc<Control>,
    caller: Caller,
    request: &'a Request,
}

impl Visit<'_> {
    fn may(&self, role: Role) -> bool {
        self.caller.require(Access::Tenant(role)).is_ok()
    }

    fn is_operator(&self) -> bool {
        self.caller.require(Access::Operator(Role::Viewer)).is_ok()
    }
}

pub async fn route(control: Arc<Control>, path: &[&str], mut request: Request) -> Response {
    let asset = |media, content: &'static str| {
        Ok(with_header(content, CONTENT_TYPE, media).into_response())
    };
    let answer = match (request.method.clone(), path) {
        (Method::GET, ["dashboard.css"]) => asset("text/css", include_str!("dashboard.css")),
        (Method::GET, ["dashboard.js"]) => asset("text/javascript", include_str!("dashboard.js")),
        (Method::GET, ["icon.svg"]) => asset("image/svg+xml", include_str!("icon.svg")),
        (Method::POST, ["login" | "logout"]) if request.is_cross_origin() => {
            Err(Problem::Forbidden("this form is on another site".into()))
        }
        (Method::GET, ["login"]) => {
            Ok(warp::reply::html(layout::login("/", None).0).into_response())
        }
        (Method::POST, ["login"]) => log_in(&control, &mut request).await,
        (Method::POST, ["logout"]) => {
            session::replace(&control, &request, "").await.map(|cookie| go_to("/", cookie))
        }
        (Method::GET, ["apps", app, "badge.svg"]) => badge::answer(&control, app, &request).await,
        (Method::GET, _) => page(control, path, &request).await,
        _ => Err(request.not_found()),
    };
    let mut response = answer.unwrap_or_else(|problem| {
        if matches!(problem, Problem::NotFound(_))
            && !request.header("accept").is_some_and(|media| media.contains("text/html"))
        {
            return reply::problem(problem);
        }
        let (status, detail) = reply::status_and_detail(&problem);
        let page = match status {
            StatusCode::UNAUTHORIZED => layout::login(&request.target(), None),
            _ => layout::bare(
                status.canonical_reason().unwrap_or("Error"),
                html! { p { (detail) } a.button href="/" { "Back to the overview" } },
            ),
        };
        with_status(warp::reply::html(page.0), status).into_response()
    });
    for (name, value) in [
        ("content-security-policy", POLICY),
        ("x-content-type-options", "nosniff"),
        ("referrer-policy", "same-origin"),
        ("cache-control", "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

async fn page(control: Arc<Control>, path: &[&str], request: &Request) -> Result<Response> {
    let caller = session::authenticate(&control, request).await?;
    let visit = Visit { control: &control, caller, request };
    let (title, content) = match path {
        [] => home::page(&visit).await?,
        ["apps", name] => app::page(&visit, name).await?,
        ["apps", name, "logs"] => app::output(&visit, name).await?,
        ["apps", name, "compare"] => compare::page(&visit, name).await?,
        ["runs", id] => run::page(&visit, id).await?,
        ["runs", id, "log.txt"] => return log::download(control.clone(), caller, id).await,
        ["events"] => activity::events(&visit).await?,
        ["audit"] => activity::audit(&visit).await?,
        ["workers"] => activity::workers(&visit)?,
        _ => return Err(request.not_found()),
    };
    Ok(warp::reply::html(layout::page(&visit, &title, content).0).into_response())
}

async fn log_in(control: &Control, request: &mut Request) -> Result<Response> {
    let body = request.bytes(LARGEST_FORM).await?;
    let field = |name: &str| {
        form_urlencoded::parse(&body)
            .find(|(key, _)| key == name)
            .map(|(_, value)| value)
            .unwrap_or_default()
    };
    // Only a path on this site: a browser reads `//host` and `/\host` as another.
    let next = Some(field("next")).filter(|next| {
        next.starts_with('/')
            && !next.starts_with("//")
            && next.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\')
    });
    let next = next.as_deref().unwrap_or("/");
    match control.open_session(field("token").trim()).await {
        Ok(sealed) => Ok(go_to(next, session::replace(control, request, &sealed).await?)),
        Err(Problem::Unauthorized(why)) => Ok(with_status(
            warp::reply::html(layout::login(next, Some(&why)).0),
            StatusCode::UNAUTHORIZED,
        )
        .into_response()),
        Err(other) => Err(other),
    }
}

fn go_to(path: &str, cookie: String) -> Response {
    with_header(with_header(StatusCode::SEE_OTHER, LOCATION, path), SET_COOKIE, cookie)
        .into_response()
}
