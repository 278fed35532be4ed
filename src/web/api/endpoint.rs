//! One route of the API: all that is needed both to answer it and to describe it.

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
use crate::model::{Identified, Paging, text};
use crate::web::reply;
use crate::web::request::Request;

const DEFAULT_PAGE: u32 = 50;
const LARGEST_PAGE: u32 = 1000;

type Describe = fn(&mut SchemaGenerator) -> Schema;
type Handler =
    dyn Fn(Call, Value, StatusCode) -> BoxFuture<'static, Result<Response>> + Send + Sync;

pub struct Endpoint {
    pub method: &'static str,
    /// Such as `apps/{app}/runs`.
    pub path: &'static str,
    /// The names of its query parameters.
    pub query: Vec<&'static str>,
    pub access: Access,
    pub summary: &'static str,
    pub status: StatusCode,
    pub takes: Option<Describe>,
    /// The media type, and the schema of the answer or of each part of it.
    pub gives: (&'static str, Describe),
    pub handler: Box<Handler>,
}

/// A request that has been authenticated and matched.
pub struct Call {
    pub control: Arc<Control>,
    pub caller: Caller,
    /// What stood for each `{…}` of the path.
    pub names: Vec<String>,
    pub request: Request,
}

impl Call {
    /// The first of the path's names.
    pub fn name(&self) -> &str {
        self.names.first().map_or("", String::as_str)
    }

    pub fn last_name(&self) -> &str {
        self.names.last().map_or("", String::as_str)
    }

    pub fn parameter<T: FromStr<Err: std::fmt::Display>>(&self, name: &str) -> Result<Option<T>> {
        self.request.parameter(name)
    }

    pub fn flag(&self, name: &str) -> Result<bool> {
        Ok(self.parameter(name)? == Some(true))
    }

    pub fn paging<T: Identified>(&self) -> Result<Paging<T>> {
        let limit = self.parameter("limit")?.unwrap_or(DEFAULT_PAGE).clamp(1, LARGEST_PAGE);
        Ok(Paging { cursor: self.parameter("cursor")?, limit })
    }
}

/// For a route that takes no body.
#[derive(Deserialize, JsonSchema)]
pub struct Nothing {}

impl Endpoint {
    /// `line` is as in `GET apps/{app}/runs?cursor&limit`. The handler's answer has this media type and holds `Part`s.
    pub fn raw<In, Part, F>(
        line: &'static str,
        access: Access,
        summary: &'static str,
        media: &'static str,
        handler: impl Fn(Call, In, StatusCode) -> F + Send + Sync + 'static,
    ) -> Self
    where
        In: DeserializeOwned + JsonSchema,
        Part: JsonSchema,
        F: Future<Output = Result<Response>> + Send + 'static,
    {
        let (method, target) = line.split_once(' ').unwrap_or(("GET", line));
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let handler = move |call, body, status| match serde_json::from_value(body) {
            Ok(body) => handler(call, body, status).boxed(),
            Err(error) => std::future::ready(Err(text::shorten(
                &format!("the body cannot be read: {error}"),
                600,
            )
            .into()))
            .boxed(),
        };
        Self {
            method,
            path,
            query: query.split_terminator('&').collect(),
            access,
            summary,
            status: StatusCode::OK,
            takes: (In::schema_id() != Nothing::schema_id())
                .then_some(SchemaGenerator::subschema_for::<In> as Describe),
            gives: (media, SchemaGenerator::subschema_for::<Part>),
            handler: Box::new(handler),
        }
    }

    pub fn json<In, Out, F>(
        line: &'static str,
        access: Access,
        summary: &'static str,
        handler: fn(Call, In) -> F,
    ) -> Self
    where
        In: DeserializeOwned + JsonSchema + 'static,
        Out: Serialize + JsonSchema,
        F: Future<Output = Result<Out>> + Send + 'static,
    {
        let answer = move |call, body, status| {
            handler(call, body).map(move |answer| Ok(reply::json(status, &answer?)))
        };
        Self::raw::<In, Out, _>(line, access, summary, "application/json", answer)
    }

    pub fn created(self) -> Self {
        Self { status: StatusCode::CREATED, ..self }
    }

    pub fn accepted(self) -> Self {
        Self { status: StatusCode::ACCEPTED, ..self }
    }

    /// What stands for each `{…}`, if the request is for this route.
    pub fn matches(&self, method: &str, path: &[&str]) -> Option<Vec<String>> {
        let pairs = || self.path.split('/').zip(path);
        let fits = self.method == method
            && self.path.split('/').count() == path.len()
            && pairs().all(|(own, given)| own.starts_with('{') || own == *given);
        fits.then(|| {
            pairs()
                .filter(|(own, _)| own.starts_with('{'))
                .map(|(_, given)| (*given).into())
                .collect()
        })
    }
}
