//! `/api/v1`. Every route is a line in one table, from which the OpenAPI document is made too.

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

static DOCUMENT: LazyLock<Value> = LazyLock::new(|| openapi::document(&ENDPOINTS));

pub async fn route(control: Arc<Control>, path: &[&str], mut request: Request) -> Result<Response> {
    let method = request.method.clone();
    if (method.as_str(), path) == ("GET", &["openapi.json"]) {
        return Ok(reply::json(StatusCode::OK, &*DOCUMENT));
    }
    let caller = super::session::caller(&control, &request).await?;
    if request.has_empty_segment() {
        return Err("a name in the path is empty".to_owned().into());
    }
    let found = ENDPOINTS
        .iter()
        .find_map(|endpoint| Some((endpoint, endpoint.matches(method.as_str(), path)?)));
    let (endpoint, names) = found.ok_or_else(|| request.not_found())?;
    caller.require(endpoint.access, !names.is_empty())?;
    let (body, bytes): (Value, _) = request.json().await?;
    let original = forward::Original::of(&request, bytes);
    let fields = given_fields(&body, path.last() == Some(&"env"));
    let action =
        text::shorten(&format!("{method} {}{}", path.join("/"), request.query_suffix()), 300);
    let answer = (endpoint.handler)(
        Call { control: control.clone(), caller, names, request },
        body,
        endpoint.status,
    );
    let answer = if method == "GET" {
        answer.await
    } else {
        // A task of its own, so that a client that hangs up cannot leave a change half made.
        let changing =
            tokio::spawn(async move { control.audited(caller, action, fields, answer).await });
        changing.await.map_err(anyhow::Error::from)?
    };
    match answer {
        Err(Problem::Elsewhere(node)) => original.forward(node).await,
        answer => answer,
    }
}

/// For the audit log. Among variables, a `null` is a change too.
fn given_fields(body: &Value, nulls_count: bool) -> Vec<String> {
    let is_given = |value: &Value| match value {
        Value::Null => nulls_count,
        Value::Array(items) => !items.is_empty(),
        Value::Object(fields) => !fields.is_empty(),
        other => *other != false,
    };
    body.as_object()
        .into_iter()
        .flatten()
        .filter(|(_, value)| is_given(value))
        .map(|(name, _)| text::shorten(name, 255))
        .collect()
}
