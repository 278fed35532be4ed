//! A request whose body has not been read yet.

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

use super::lobby::Pass;
use crate::control::{Problem, Result};
use crate::model::text;

const LARGEST_JSON: usize = 2 << 20;
const BODY_TIME: Duration = Duration::from_secs(60);
const PAUSE_TIME: Duration = Duration::from_secs(10);

pub struct Request {
    pub method: Method,
    /// The segments, decoded.
    pub path: Vec<String>,
    pub headers: HeaderMap,
    pub pass: Arc<Pass>,
    raw_path: String,
    query: String,
    /// In a lock only so that a reference to the request can be held across an `await`.
    body: tokio::sync::Mutex<BoxStream<'static, Result<Bytes, warp::Error>>>,
}

pub fn filter(pass: Arc<Pass>) -> impl Filter<Extract = (Request,), Error = Rejection> + Clone {
    let query = warp::query::raw().or(warp::any().map(String::new)).unify();
    warp::any()
        .map(move || pass.clone())
        .and(warp::method())
        .and(warp::path::full())
        .and(query)
        .and(warp::header::headers_cloned())
        .and(warp::body::stream())
        .map(Request::new)
}

impl Request {
    fn new(
        pass: Arc<Pass>,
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
        Self { pass, method, path, raw_path, headers, query, body: body.into() }
    }

    pub fn not_found(&self) -> Problem {
        Problem::NotFound(format!(
            "there is no {} /{}",
            self.method,
            text::shorten(&self.path.join("/"), 200)
        ))
    }

    /// As in `/apps//domains`. Slashes at the start do not count: a base URL often ends in one.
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

    /// Whether a browser says that another origin made it send this.
    pub fn is_cross_origin(&self) -> bool {
        match (self.header("sec-fetch-site"), self.header("origin")) {
            (Some(site), _) => !matches!(site, "same-origin" | "none"),
            (None, origin) => origin.is_some_and(|origin| {
                origin.split_once("://").map(|(_, host)| host) != self.header("host")
            }),
        }
    }

    /// The path and the query.
    pub fn target(&self) -> String {
        format!("/{}{}", self.path.join("/"), self.query_suffix())
    }

    /// The same, as they were sent.
    pub fn raw_target(&self) -> String {
        format!("{}{}", self.raw_path, self.query_suffix())
    }

    pub fn parameter<T: FromStr<Err: std::fmt::Display>>(&self, name: &str) -> Result<Option<T>> {
        let given = form_urlencoded::parse(self.query.as_bytes())
            .find(|(key, value)| key == name && !value.is_empty());
        given
            .map(|(_, value)| {
                value.parse().map_err(|mistake| format!("the parameter `{name}`: {mistake}").into())
            })
            .transpose()
    }

    /// The query with its `?`, if there is one.
    pub fn query_suffix(&self) -> String {
        if self.query.is_empty() { String::new() } else { format!("?{}", self.query) }
    }

    pub async fn bytes(&mut self, largest: usize) -> Result<Bytes> {
        let too_large =
            || Problem::TooLarge(format!("the body is larger than {} MB", largest >> 20));
        let announced =
            self.header("content-length").and_then(|length| length.parse::<usize>().ok());
        // A client that waits for leave to send is refused at once. Any other is still writing, and
        // would see a reset and not the answer, so a body that is not far over is read and dropped.
        if announced.is_some_and(|length| {
            length > 2 * largest || (length > largest && self.header("expect").is_some())
        }) {
            return Err(too_large());
        }
        let too_slow = |_| {
            Problem::TooSlow(format!(
                "the body must arrive within {BODY_TIME:?}, with no pause of {PAUSE_TIME:?}"
            ))
        };
        let read = async {
            let (mut body, mut length) =
                (Vec::new(), announced.filter(|&length| length > largest).map_or(0, |_| largest));
            while let Some(chunk) = timeout(PAUSE_TIME, self.body.get_mut().next())
                .await
                .map_err(too_slow)?
                .filter(|_| length <= 3 * largest)
            {
                let chunk = chunk.map_err(|error| format!("the body was cut off: {error}"))?;
                length += chunk.len();
                if length <= largest {
                    self.pass.carry(chunk.len());
                    body.extend_from_slice(&chunk);
                }
            }
            if length > largest { Err(too_large()) } else { Ok(body.into()) }
        };
        timeout(BODY_TIME, read).await.map_err(too_slow)?
    }

    /// What the body says, and its bytes. No body is the same as `{}`.
    pub async fn json<T: DeserializeOwned>(&mut self) -> Result<(T, Bytes)> {
        let body = self.bytes(LARGEST_JSON).await?;
        let json = if body.trim_ascii().is_empty() { &b"{}"[..] } else { &body };
        let unreadable = |error| text::shorten(&format!("the body cannot be read: {error}"), 600);
        Ok((serde_json::from_slice(json).map_err(unreadable)?, body))
    }
}
