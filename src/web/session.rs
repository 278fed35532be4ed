//! Authenticates a request, by its bearer token or by the dashboard's session cookie.

use http::Method;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::request::Request;
use crate::control::{Caller, Control, Problem, Result, SESSION_LIFETIME};

const COOKIE_NAME: &str = "cutover_session";

/// Returns the value of the request's session cookie.
fn session_cookie(request: &Request) -> Option<&str> {
    let cookies = request
        .headers
        .get_all("cookie")
        .iter()
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(';'));
    cookies
        .filter_map(|cookie| cookie.trim().split_once('='))
        .find(|(name, _)| *name == COOKIE_NAME)
        .map(|(_, value)| value)
}

/// Returns the token that the dashboard's script must send with each change. Another site can make
/// a browser send the cookie, but cannot read this token.
pub fn csrf_token(request: &Request) -> String {
    session_cookie(request).map(|cookie| hex::encode(Sha256::digest(cookie))).unwrap_or_default()
}

/// Identifies the request's caller, and exempts its connection from the pre-auth limits.
pub async fn authenticate(control: &Control, request: &Request) -> Result<Caller> {
    let caller = identify(control, request).await?;
    request.permit.mark_authenticated();
    Ok(caller)
}

async fn identify(control: &Control, request: &Request) -> Result<Caller> {
    let (None, Some(cookie)) = (request.bearer_token(), session_cookie(request)) else {
        return control.authenticate(request.bearer_token()).await;
    };
    if request.method != Method::GET && !has_valid_csrf_token(request) {
        return Err(Problem::Forbidden(
            "this request did not come from the dashboard: reload the page".into(),
        ));
    }
    control.resume_session(cookie).await
}

fn has_valid_csrf_token(request: &Request) -> bool {
    let sent = request.header("x-csrf-token").unwrap_or_default();
    sent.as_bytes().ct_eq(csrf_token(request).as_bytes()).into()
}

/// Ends the request's session, if it has one, and returns the `Set-Cookie` header for the session
/// `next`. An empty `next` deletes the cookie.
pub async fn replace(control: &Control, request: &Request, next: &str) -> Result<String> {
    control.end_session(session_cookie(request).unwrap_or_default()).await?;
    Ok(set_cookie_header(request, next))
}

/// The cookie is `SameSite=Lax`, so that a link in a commit status opens with the user signed in.
fn set_cookie_header(request: &Request, value: &str) -> String {
    let seconds = if value.is_empty() { 0 } else { SESSION_LIFETIME.as_secs() };
    let secure = if request.header("x-forwarded-proto") == Some("https") { "; Secure" } else { "" };
    format!("{COOKIE_NAME}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}")
}
