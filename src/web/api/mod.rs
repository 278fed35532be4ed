//! The API at `/api/v1`. One table of routes drives both request handling and the OpenAPI document.

mod endpoint;
mod forward;
mod openapi;
mod table;

use std::sync::{Arc, LazyLock};

use endpoint::{Call, Endpoint};
use http::StatusCode;
use serde_json::Value;
use warp::reply::Response;

use super::reply;
use super::request::Request;
use crate::control::{Control, Problem, Result};
use crate::model::text;

static ENDPOINTS: LazyLock<Vec<Endpoint>> = LazyLock::new(table::endpoints);

static OPENAPI: LazyLock<Value> = LazyLock::new(|| openapi::document(&ENDPOINTS));

/// Authenticates and authorizes an API request, runs its handler, and audits any change. `path`
/// holds the segments after `/api/v1`.
pub async fn route(control: Arc<Control>, path: &[&str], mut request: Request) -> Result<Response> {
    let method = request.method.clone();
    if method == "GET" && path == ["openapi.json"] {
        return Ok(reply::json(StatusCode::OK, &*OPENAPI));
    }
    let caller = super::session::authenticate(&control, &request).await?;
    if request.has_empty_segment() {
        return Err("a name in the path is empty".to_owned().into());
    }
    let found = ENDPOINTS
        .iter()
        .find_map(|endpoint| Some((endpoint, endpoint.match_request(method.as_str(), path)?)));
    let (endpoint, path_parameters) = found.ok_or_else(|| request.not_found())?;
    if path_parameters.is_empty() {
        caller.require(endpoint.access)?;
    } else {
        caller.require_for_resource(endpoint.access)?;
    }

    let (body, bytes): (Value, _) = request.json().await?;
    let copy = forward::RequestCopy::new(&request, bytes);
    let fields = audited_fields(path, &body);
    let action =
        text::shorten(&format!("{method} {}{}", path.join("/"), request.query_suffix()), 300);
    let call = Call { control: control.clone(), caller, path_parameters, request };
    let handling = (endpoint.handler)(call, body, endpoint.status);
    let result = if method == "GET" {
        handling.await
    } else {
        // A change runs in its own task, so that a client that disconnects cannot interrupt it.
        let task =
            tokio::spawn(async move { control.audited(caller, action, fields, handling).await });
        task.await.map_err(anyhow::Error::from)?
    };
    match result {
        Err(Problem::WrongNode(node)) => copy.forward(node).await,
        result => result,
    }
}

/// Returns the names of the fields that `body` sets, for the audit log.
fn audited_fields(path: &[&str], body: &Value) -> Vec<String> {
    // In the body of an `env` route, `null` removes a variable, which is a change too.
    let null_is_a_change = path.last() == Some(&"env");
    let is_set = |value: &Value| match value {
        Value::Null => null_is_a_change,
        Value::Array(items) => !items.is_empty(),
        Value::Object(fields) => !fields.is_empty(),
        other => *other != false,
    };
    body.as_object()
        .into_iter()
        .flatten()
        .filter(|(_, value)| is_set(value))
        .map(|(name, _)| text::shorten(name, 255))
        .collect()
}
