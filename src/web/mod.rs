//! The HTTP server: incoming webhooks, the API and the dashboard.

mod api;
mod dashboard;
mod listener;
mod preauth;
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
use crate::forge::WebhookRequest;
use crate::model::{DeliveryOutcome, Role};

/// GitHub sends no webhook larger than this.
const MAX_WEBHOOK_BYTES: usize = 25 << 20;

/// Handles one request. An error or a panic becomes an error response.
async fn handle(control: Arc<Control>, request: Request) -> Response {
    let permit = request.permit.clone();
    permit.reset();
    let result = AssertUnwindSafe(route(control, request)).catch_unwind().await;
    permit.finish_request();
    let panicked = |_| Err(Problem::Internal(anyhow::anyhow!("the handler panicked")));
    match result.unwrap_or_else(panicked) {
        Ok(response) => response,
        Err(Problem::Unauthorized(_)) if permit.record_auth_failure() => {
            reply::problem(Problem::RateLimited(
                "too many requests have a wrong signature or token: check yours, and slow down"
                    .into(),
            ))
        }
        Err(problem) => reply::problem(problem),
    }
}

async fn route(control: Arc<Control>, request: Request) -> Result<Response> {
    let path = request.path.clone();
    let segments: Vec<_> = path.iter().map(String::as_str).collect();
    // The API's and the dashboard's futures are large. Boxing them keeps this future small, so that
    // a webhook does not pay for copying them.
    match (request.method.clone(), segments.as_slice()) {
        (Method::POST, ["hooks", app]) => receive_webhook(&control, app, request).await,
        (_, ["api", "v1", rest @ ..]) => Box::pin(api::route(control, rest, request)).await,
        (Method::GET | Method::HEAD, ["healthz"]) => Ok("ok\n".into_response()),
        (Method::GET, ["metrics"]) => {
            let caller = control.authenticate(request.bearer_token()).await?;
            caller.require(Access::Operator(Role::Viewer))?;
            let metrics = control.metrics().await?;
            Ok(warp::reply::with_header(metrics, "content-type", "text/plain; version=0.0.4")
                .into_response())
        }
        (_, ["api" | "hooks", ..]) => Err(request.not_found()),
        (_, path) => Ok(Box::pin(dashboard::route(control, path, request)).await),
    }
}

async fn receive_webhook(control: &Control, app: &str, mut request: Request) -> Result<Response> {
    let recipient = control.recipient(app).await?;
    let body = request.bytes(MAX_WEBHOOK_BYTES).await?;
    let hook = WebhookRequest { body, headers: request.headers };
    let on_verified = || request.permit.mark_authenticated();
    let delivery = control.receive(&recipient, hook, on_verified).await?;
    let status = if delivery.outcome == DeliveryOutcome::Queued {
        StatusCode::ACCEPTED
    } else {
        StatusCode::OK
    };
    Ok(reply::json(status, &delivery))
}
