//! An incoming request, and the size and time limits on reading its body.

use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, TryStreamExt};
use http::{HeaderMap, Method};
use serde::de::DeserializeOwned;
use tokio::time::timeout;
use warp::filters::path::FullPath;
use warp::{Filter, Rejection};

use super::preauth::Permit;
use crate::control::{Problem, Result};
use crate::model::text;

const MAX_JSON_BYTES: usize = 2 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(60);
/// The longest that a client may pause between two chunks of a body.
const CHUNK_TIMEOUT: Duration = Duration::from_secs(10);

/// An HTTP request whose body has not been read yet.
pub struct Request {
    pub method: Method,
    /// The path's non-empty segments, percent-decoded.
    pub path: Vec<String>,
    pub headers: HeaderMap,
    /// The connection's place in the pre-auth limiter.
    pub permit: Arc<Permit>,
    raw_path: String,
    query: String,
    /// The mutex only makes the request `Sync`, so that a reference can be held across an `await`.
    body: tokio::sync::Mutex<BoxStream<'static, Result<Bytes, warp::Error>>>,
}

/// Returns a warp filter that extracts every request on the connection that holds `permit`.
pub fn filter(permit: Arc<Permit>) -> impl Filter<Extract = (Request,), Error = Rejection> + Clone {
    let query = warp::query::raw().or(warp::any().map(String::new)).unify();
    warp::any()
        .map(move || permit.clone())
        .and(warp::method())
        .and(warp::path::full())
        .and(query)
        .and(warp::header::headers_cloned())
        .and(warp::body::stream())
        .map(Request::new)
}

impl Request {
    fn new(
        permit: Arc<Permit>,
        method: Method,
        path: FullPath,
        query: String,
        headers: HeaderMap,
        body: impl Stream<Item = Result<impl Buf, warp::Error>> + Send + 'static,
    ) -> Self {
        let decode = |segment| {
            percent_encoding::percent_decode_str(segment).decode_utf8_lossy().into_owned()
        };
        let raw_path = path.as_str().to_owned();
        let path = raw_path.split('/').filter(|segment| !segment.is_empty()).map(decode).collect();
        let body = body.map_ok(|mut chunk| chunk.copy_to_bytes(chunk.remaining())).boxed();
        Self { permit, method, path, raw_path, headers, query, body: body.into() }
    }

    /// Returns the error for a request that matches no route.
    pub fn not_found(&self) -> Problem {
        Problem::NotFound(format!(
            "there is no {} /{}",
            self.method,
            text::shorten(&self.path.join("/"), 200)
        ))
    }

    /// Whether the path has an empty segment, as `/apps//domains` does. Leading slashes do not
    /// count, because a base URL often ends in one.
    pub fn has_empty_segment(&self) -> bool {
        self.raw_path.trim_start_matches('/').contains("//")
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    fn authorization(&self, scheme: &str) -> Option<&str> {
        let (given, credentials) = self.header("authorization")?.split_once(' ')?;
        given.eq_ignore_ascii_case(scheme).then_some(credentials.trim())
    }

    pub fn bearer_token(&self) -> Option<&str> {
        self.authorization("bearer")
    }

    /// Whether the browser's headers say that a page of another origin caused this request.
    pub fn is_cross_origin(&self) -> bool {
        match (self.header("sec-fetch-site"), self.header("origin")) {
            (Some(site), _) => !matches!(site, "same-origin" | "none"),
            (None, origin) => origin.is_some_and(|origin| {
                origin.split_once("://").map(|(_, host)| host) != self.header("host")
            }),
        }
    }

    /// Returns the decoded path, followed by the query.
    pub fn target(&self) -> String {
        format!("/{}{}", self.path.join("/"), self.query_suffix())
    }

    /// Returns the path and the query exactly as the client sent them.
    pub fn raw_target(&self) -> String {
        format!("{}{}", self.raw_path, self.query_suffix())
    }

    /// Parses a query parameter. An empty value counts as absent.
    pub fn parameter<T: FromStr<Err: std::fmt::Display>>(&self, name: &str) -> Result<Option<T>> {
        let found = form_urlencoded::parse(self.query.as_bytes())
            .find(|(key, value)| key == name && !value.is_empty());
        let Some((_, value)) = found else { return Ok(None) };
        let value = value.parse().map_err(|error| format!("the parameter `{name}`: {error}"))?;
        Ok(Some(value))
    }

    /// Returns the query with its leading `?`, or an empty string if there is no query.
    pub fn query_suffix(&self) -> String {
        if self.query.is_empty() { String::new() } else { format!("?{}", self.query) }
    }

    /// Reads the body, which may have at most `limit` bytes.
    pub async fn bytes(&mut self, limit: usize) -> Result<Bytes> {
        let too_large = || Problem::TooLarge(format!("the body is larger than {} MB", limit >> 20));
        let too_slow = |_| {
            Problem::Timeout(format!(
                "the body must arrive within {BODY_TIMEOUT:?}, with no pause of {CHUNK_TIMEOUT:?}"
            ))
        };
        let declared = self.header("content-length").and_then(|length| length.parse().ok());
        let declared: usize = declared.unwrap_or(0);
        // A client that waits for `100 Continue` is refused at once. Any other client is still
        // writing, and would see a connection reset instead of the response. So a body that is not
        // far over the limit is read and discarded.
        if declared > 2 * limit || (declared > limit && self.header("expect").is_some()) {
            return Err(too_large());
        }
        let read = async {
            let mut body = Vec::new();
            // Counting from the limit keeps a body that is declared too large from being buffered.
            let mut length = if declared > limit { limit } else { 0 };
            let chunks = self.body.get_mut();
            while let Some(chunk) = timeout(CHUNK_TIMEOUT, chunks.next()).await.map_err(too_slow)? {
                if length > 3 * limit {
                    break;
                }
                let chunk = chunk.map_err(|error| format!("the body was cut off: {error}"))?;
                length += chunk.len();
                if length <= limit {
                    self.permit.add_bytes(chunk.len());
                    body.extend_from_slice(&chunk);
                }
            }
            if length > limit { Err(too_large()) } else { Ok(body.into()) }
        };
        timeout(BODY_TIMEOUT, read).await.map_err(too_slow)?
    }

    /// Reads the body as JSON, and returns it both parsed and raw. An empty body counts as `{}`.
    pub async fn json<T: DeserializeOwned>(&mut self) -> Result<(T, Bytes)> {
        let body = self.bytes(MAX_JSON_BYTES).await?;
        let json = if body.trim_ascii().is_empty() { &b"{}"[..] } else { &body };
        Ok((serde_json::from_slice(json).map_err(invalid_body)?, body))
    }
}

/// Returns the error for a body that is not the JSON that its route expects.
pub fn invalid_body(error: serde_json::Error) -> Problem {
    text::shorten(&format!("the body cannot be read: {error}"), 600).into()
}
