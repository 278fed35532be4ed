//! Builds responses: JSON, streams, and errors as RFC 9457 problem documents.

use http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use serde::Serialize;
use serde_json::json;
use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use warp::reply::{Reply, Response};

use crate::control::Problem;
use crate::model::Event;

/// The media type of a [`lines`] response.
pub const NDJSON: &str = "application/x-ndjson";
/// The media type of an [`events`] response.
pub const EVENT_STREAM: &str = "text/event-stream";

pub fn json(status: StatusCode, body: &impl Serialize) -> Response {
    warp::reply::with_status(warp::reply::json(body), status).into_response()
}

/// Streams the values as they arrive, one line of JSON for each.
pub fn lines<T: Serialize + Send + 'static>(values: mpsc::Receiver<T>) -> Response {
    let lines = ReceiverStream::new(values)
        .map(|value| serde_json::to_string(&value).map(|line| line + "\n"));
    warp::reply::with_header(warp::reply::stream(lines), CONTENT_TYPE, NDJSON).into_response()
}

/// Streams the events as server-sent events. A `None` is sent as a heartbeat.
pub fn events(events: mpsc::Receiver<Option<Event>>) -> Response {
    let encode = |event: Option<Event>| match event {
        Some(event) => serde_json::to_string(&event)
            .map(|data| format!("id: {}\ndata: {data}\n\n", event.sequence)),
        None => Ok(":\n\n".into()),
    };
    let body = warp::reply::stream(ReceiverStream::new(events).map(encode));
    warp::reply::with_header(body, CONTENT_TYPE, EVENT_STREAM).into_response()
}

/// Returns the HTTP status for a problem, and a message that is safe to show to the client.
pub fn status_and_detail(problem: &Problem) -> (StatusCode, String) {
    let status = match problem {
        Problem::Invalid(_) => StatusCode::BAD_REQUEST,
        Problem::Unauthorized(_) => StatusCode::UNAUTHORIZED,
        Problem::Forbidden(_) => StatusCode::FORBIDDEN,
        Problem::NotFound(_) => StatusCode::NOT_FOUND,
        Problem::Conflict(_) | Problem::UnpinnedKey { .. } => StatusCode::CONFLICT,
        Problem::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
        Problem::Timeout(_) => StatusCode::REQUEST_TIMEOUT,
        Problem::RateLimited(_) => StatusCode::TOO_MANY_REQUESTS,
        Problem::WrongNode(_) => StatusCode::MISDIRECTED_REQUEST,
        Problem::Upstream(_) => StatusCode::BAD_GATEWAY,
        Problem::Internal(_) => StatusCode::INTERNAL_SERVER_ERROR,
    };
    // A webhook can fail before its sender is authenticated, so an internal error is only logged.
    let detail = if let Problem::Internal(error) = problem {
        tracing::error!("a request failed: {error:#}");
        "something failed inside Cutover: its log has the cause".into()
    } else {
        problem.to_string()
    };
    (status, detail)
}

/// Builds the error response for a problem.
pub fn problem(problem: Problem) -> Response {
    let (status, detail) = status_and_detail(&problem);
    let mut body =
        json!({"title": status.canonical_reason(), "status": status.as_u16(), "detail": detail});
    if let Problem::UnpinnedKey { shown, .. } = problem {
        body["host_key"] = shown.into();
    }
    let mut response = json(status, &body);
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
    if status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    } else if status == StatusCode::TOO_MANY_REQUESTS {
        response.headers_mut().insert(RETRY_AFTER, 1.into());
    }
    response
}
