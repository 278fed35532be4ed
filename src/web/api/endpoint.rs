//! One route of the API, with what is needed both to handle it and to document it.

use std::str::FromStr;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::StatusCode;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use warp::reply::Response;

use crate::control::{Access, Caller, Control, Result};
use crate::model::{Identified, Paging};
use crate::web::reply;
use crate::web::request::{Request, invalid_body};

const DEFAULT_PAGE_SIZE: u32 = 50;
const MAX_PAGE_SIZE: u32 = 1000;

type SchemaFn = fn(&mut SchemaGenerator) -> Schema;
/// A handler takes the call, the JSON body, and the status to respond with on success.
type Handler =
    dyn Fn(Call, Value, StatusCode) -> BoxFuture<'static, Result<Response>> + Send + Sync;

/// A route, its handler, and its entry in the OpenAPI document.
pub struct Endpoint {
    pub method: &'static str,
    /// The path below `/api/v1`, such as `apps/{app}/runs`.
    pub path: &'static str,
    /// The names of the query parameters.
    pub query: Vec<&'static str>,
    /// The role that a caller needs.
    pub access: Access,
    pub summary: &'static str,
    /// The status of a successful response.
    pub status: StatusCode,
    /// The schema of the request's body, if the route takes one.
    pub request_schema: Option<SchemaFn>,
    /// The media type of a successful response.
    pub media_type: &'static str,
    /// The schema of the response or, for a stream, of each item in it.
    pub response_schema: SchemaFn,
    pub handler: Box<Handler>,
}

/// A request that has been authenticated and matched to a route.
pub struct Call {
    pub control: Arc<Control>,
    pub caller: Caller,
    /// The value of each `{…}` in the route's path, in order.
    pub path_parameters: Vec<String>,
    pub request: Request,
}

impl Call {
    /// Returns the first path parameter, such as the app in `apps/{app}/domains/{domain}`.
    pub fn name(&self) -> &str {
        self.path_parameters.first().map_or("", String::as_str)
    }

    /// Returns the last path parameter, such as the domain in `apps/{app}/domains/{domain}`.
    pub fn child_name(&self) -> &str {
        self.path_parameters.last().map_or("", String::as_str)
    }

    /// Parses a query parameter.
    pub fn parameter<T: FromStr<Err: std::fmt::Display>>(&self, name: &str) -> Result<Option<T>> {
        self.request.parameter(name)
    }

    /// Parses a boolean query parameter, which is false when it is absent.
    pub fn flag(&self, name: &str) -> Result<bool> {
        Ok(self.parameter(name)?.unwrap_or_default())
    }

    /// Parses the query parameters `cursor` and `limit`.
    pub fn paging<T: Identified>(&self) -> Result<Paging<T>> {
        let limit = self.parameter("limit")?.unwrap_or(DEFAULT_PAGE_SIZE).clamp(1, MAX_PAGE_SIZE);
        Ok(Paging { cursor: self.parameter("cursor")?, limit })
    }
}

/// The body type of a route that takes no body.
#[derive(Deserialize, JsonSchema)]
pub struct NoBody {}

impl Endpoint {
    /// Defines a route whose handler builds its own response, of `media_type` and made of `Item`s.
    ///
    /// `route` has the form `GET apps/{app}/runs?cursor&limit`.
    pub fn raw<In, Item, F>(
        route: &'static str,
        access: Access,
        summary: &'static str,
        media_type: &'static str,
        handler: impl Fn(Call, In, StatusCode) -> F + Send + Sync + 'static,
    ) -> Self
    where
        In: DeserializeOwned + JsonSchema,
        Item: JsonSchema,
        F: Future<Output = Result<Response>> + Send + 'static,
    {
        let (method, target) = route.split_once(' ').unwrap_or(("GET", route));
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let handler = move |call, body, status| match serde_json::from_value(body) {
            Ok(body) => handler(call, body, status).boxed(),
            Err(error) => std::future::ready(Err(invalid_body(error))).boxed(),
        };
        let request_schema: Option<SchemaFn> = if In::schema_id() == NoBody::schema_id() {
            None
        } else {
            Some(SchemaGenerator::subschema_for::<In>)
        };
        Self {
            method,
            path,
            query: query.split_terminator('&').collect(),
            access,
            summary,
            status: StatusCode::OK,
            request_schema,
            media_type,
            response_schema: SchemaGenerator::subschema_for::<Item>,
            handler: Box::new(handler),
        }
    }

    /// Defines a route that responds with its handler's result as JSON.
    pub fn json<In, Out, F>(
        route: &'static str,
        access: Access,
        summary: &'static str,
        handler: fn(Call, In) -> F,
    ) -> Self
    where
        In: DeserializeOwned + JsonSchema + 'static,
        Out: Serialize + JsonSchema,
        F: Future<Output = Result<Out>> + Send + 'static,
    {
        let respond = move |call, body, status| {
            handler(call, body).map(move |result| Ok(reply::json(status, &result?)))
        };
        Self::raw::<In, Out, _>(route, access, summary, "application/json", respond)
    }

    /// Makes the route respond with `201 Created`.
    pub fn created(self) -> Self {
        Self { status: StatusCode::CREATED, ..self }
    }

    /// Makes the route respond with `202 Accepted`.
    pub fn accepted(self) -> Self {
        Self { status: StatusCode::ACCEPTED, ..self }
    }

    /// Returns the values of the path parameters, or `None` if the request is for another route.
    pub fn match_request(&self, method: &str, path: &[&str]) -> Option<Vec<String>> {
        if self.method != method || self.path.split('/').count() != path.len() {
            return None;
        }
        let mut parameters = Vec::new();
        for (pattern, &segment) in self.path.split('/').zip(path) {
            if pattern.starts_with('{') {
                parameters.push(segment.into());
            } else if pattern != segment {
                return None;
            }
        }
        Some(parameters)
    }
}
