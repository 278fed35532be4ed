//! HTTP: webhooks, the API, and the dashboard.

mod api;
mod dashboard;
mod listener;
mod lobby;
mod reply;
mod request;
mod session;

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use http::{Method, StatusCode};
pub use listener::serve;
use request::Request;
use warp::reply::{Reply, Response};

use crate::control::{Access, Control, Problem, Result};
use crate::forge::Hook;
use crate::model::{DeliveryOutcome, Role};

/// GitHub sends nothing larger.
const LARGEST_HOOK: usize = 25 << 20;

async fn answer(control: Arc<Control>, request: Request) -> Response {
    let pass = request.pass.clone();
    pass.enter();
    let answer = AssertUnwindSafe(route(control, request)).catch_unwind().await;
    pass.put_down();
    match answer.unwrap_or_else(|_| Err(Problem::Internal(anyhow::anyhow!("it panicked")))) {
        Ok(response) => response,
        Err(Problem::Unauthorized(_)) if pass.is_one_refusal_too_many() => {
            reply::problem(Problem::TooMany(
                "too many requests have a wrong signature or token: check yours, and slow down"
                    .into(),
            ))
        }
        Err(problem) => reply::problem(problem),
    }
}

async fn route(control: Arc<Control>, request: Request) -> Result<Response> {
    let (method, path) = (request.method.clone(), request.path.clone());
    match (method, path.iter().map(String::as_str).collect::<Vec<_>>().as_slice()) {
        (Method::POST, ["hooks", app]) => hook(&control, app, request).await,
        // In boxes, as these futures are large, and each webhook would copy room for them.
        (_, ["api", "v1", rest @ ..]) => Box::pin(api::route(control, rest, request)).await,
        (Method::GET | Method::HEAD, ["healthz"]) => Ok("ok\n".into_response()),
        (Method::GET, ["metrics"]) => {
            control
                .authenticate(request.bearer_token())
                .await?
                .require(Access::Operator(Role::Viewer), false)?;
            let metrics = control.metrics().await?;
            Ok(warp::reply::with_header(metrics, "content-type", "text/plain; version=0.0.4")
                .into_response())
        }
        (_, ["api" | "hooks", ..]) => Err(request.not_found()),
        (_, path) => Ok(Box::pin(dashboard::route(control, path, request)).await),
    }
}

async fn hook(control: &Control, app: &str, mut request: Request) -> Result<Response> {
    let recipient = control.recipient(app).await?;
    let hook = Hook { body: request.bytes(LARGEST_HOOK).await?, headers: request.headers };
    let delivery = control.receive(&recipient, hook, || request.pass.admit()).await?;
    let status = if delivery.outcome == DeliveryOutcome::Queued {
        StatusCode::ACCEPTED
    } else {
        StatusCode::OK
    };
    Ok(reply::json(status, &delivery))
}
