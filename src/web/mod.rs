//! HTTP: webhooks, the API, and the dashboard.

mod api;
mod dashboard;
mod reply;
mod request;
mod session;

use std::sync::Arc;

use http::{Method, StatusCode};
use request::Request;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use warp::Filter;
use warp::reply::{Reply, Response};

use crate::control::{Access, Control, Problem, Result};
use crate::forge::Hook;
use crate::model::{DeliveryOutcome, Role};

/// GitHub sends nothing larger.
const LARGEST_HOOK: usize = 25 << 20;

/// Answers requests until `stop`, and then finishes those that it has begun.
pub async fn serve(listener: TcpListener, control: Arc<Control>, stop: CancellationToken) {
    let routes = request::filter().then(move |request| {
        // A task of its own, so that a client that hangs up cannot leave a change half made.
        let answering = tokio::spawn(route(control.clone(), request));
        async move {
            let answer = answering.await.map_err(|panic| Problem::Internal(panic.into())).flatten();
            answer.unwrap_or_else(reply::problem)
        }
    });
    warp::serve(routes).incoming(listener).graceful(stop.cancelled_owned()).run().await;
}

async fn route(control: Arc<Control>, request: Request) -> Result<Response> {
    let (method, path) = (request.method.clone(), request.path.clone());
    match (method, path.iter().map(String::as_str).collect::<Vec<_>>().as_slice()) {
        (Method::POST, ["hooks", app]) => hook(&control, app, request).await,
        (_, ["api", "v1", rest @ ..]) => api::route(control, rest, request).await,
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
        (_, path) => Ok(dashboard::route(control, path, request).await),
    }
}

async fn hook(control: &Control, app: &str, mut request: Request) -> Result<Response> {
    let body = request.bytes(LARGEST_HOOK).await?;
    let delivery = control.receive(app, Hook { headers: request.headers, body }).await?;
    let status = if delivery.outcome == DeliveryOutcome::Queued {
        StatusCode::ACCEPTED
    } else {
        StatusCode::OK
    };
    Ok(reply::json(status, &delivery))
}
