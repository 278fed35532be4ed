//! `/login` and `/logout`: the login form, and the start and end of a session.

use http::StatusCode;
use http::header::{LOCATION, SET_COOKIE};
use maud::{Markup, html};
use warp::reply::{Reply, Response, with_header};

use super::layout;
use crate::control::{Control, Problem, Result};
use crate::web::request::Request;
use crate::web::session;

const MAX_FORM_BYTES: usize = 1 << 20;

/// Renders the login form. `next` is the path to open after logging in, and `error` is the reason
/// that the last attempt failed.
pub fn page(next: &str, error: Option<&str>) -> Markup {
    let body = html! {
        form method="post" action="/login" {
            input type="hidden" name="next" value=(next);
            label {
                "Token"
                input type="password" name="token" autocomplete="current-password"
                    required autofocus;
            }
            @if let Some(error) = error {
                p.bad role="alert" { "✗ Cannot log in: " (error) "." }
            }
            button.primary { "Log in" }
        }
        p.dim {
            "Use " code { "admin.token" } " from the data folder, or create a token with "
            code { "cutover token add NAME" } "."
        }
    };
    layout::standalone_page("Log in", body)
}

pub async fn log_in(control: &Control, request: &mut Request) -> Result<Response> {
    let body = request.bytes(MAX_FORM_BYTES).await?;
    let field = |name: &str| {
        form_urlencoded::parse(&body)
            .find(|(key, _)| key == name)
            .map(|(_, value)| value)
            .unwrap_or_default()
    };
    let next = field("next");
    let next = if is_local_path(&next) { &*next } else { "/" };
    match control.open_session(field("token").trim()).await {
        Ok(session) => Ok(redirect(next, session::replace(control, request, &session).await?)),
        Err(Problem::Unauthorized(reason)) => {
            Ok(layout::response(StatusCode::UNAUTHORIZED, page(next, Some(&reason))))
        }
        Err(other) => Err(other),
    }
}

pub async fn log_out(control: &Control, request: &Request) -> Result<Response> {
    let cookie = session::replace(control, request, "").await?;
    Ok(redirect("/", cookie))
}

/// Whether a redirect to `path` stays on this site. A browser reads `//host` and `/\host` as
/// another site.
fn is_local_path(path: &str) -> bool {
    path.starts_with('/')
        && !path.starts_with("//")
        && path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\')
}

fn redirect(path: &str, cookie: String) -> Response {
    let redirect = with_header(StatusCode::SEE_OTHER, LOCATION, path);
    with_header(redirect, SET_COOKIE, cookie).into_response()
}
