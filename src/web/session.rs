//! Who a request is from: by its bearer token, or by the dashboard's cookie.

use http::Method;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::request::Request;
use crate::control::{Caller, Control, Problem, Result, SESSION_TIME};

const NAME: &str = "cutover_session";

fn sealed(request: &Request) -> Option<&str> {
    let cookies = request
        .headers
        .get_all("cookie")
        .iter()
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(';'));
    cookies
        .filter_map(|cookie| cookie.trim().split_once('='))
        .find(|(name, _)| *name == NAME)
        .map(|(_, value)| value)
}

/// What a page's script sends with each change. Another site can have the cookie sent, but cannot read this.
pub fn csrf_token(request: &Request) -> String {
    sealed(request).map(|sealed| hex::encode(Sha256::digest(sealed))).unwrap_or_default()
}

pub async fn caller(control: &Control, request: &Request) -> Result<Caller> {
    identify(control, request).await.inspect(|_| request.pass.admit())
}

async fn identify(control: &Control, request: &Request) -> Result<Caller> {
    let (None, Some(sealed)) = (request.bearer_token(), sealed(request)) else {
        return control.authenticate(request.bearer_token()).await;
    };
    let claimed = request.header("x-csrf-token").unwrap_or_default();
    if request.method != Method::GET
        && !bool::from(claimed.as_bytes().ct_eq(csrf_token(request).as_bytes()))
    {
        return Err(Problem::Forbidden(
            "this request did not come from the dashboard: reload the page".into(),
        ));
    }
    control.resume_session(sealed).await
}

/// Ends the session that the request came with, and returns the cookie for `next`, which may be empty.
pub async fn replace(control: &Control, request: &Request, next: &str) -> Result<String> {
    control.end_session(sealed(request).unwrap_or_default()).await?;
    Ok(cookie(request, next))
}

/// It is `Lax`, so that a commit status's link opens signed in.
fn cookie(request: &Request, sealed: &str) -> String {
    let seconds = if sealed.is_empty() { 0 } else { SESSION_TIME.as_secs() };
    let secure = if request.header("x-forwarded-proto") == Some("https") { "; Secure" } else { "" };
    format!("{NAME}={sealed}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}")
}
