//! Forwards a request to the only node that can handle it, and streams the response back.

use anyhow::Context;
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, Method};
use warp::reply::{Reply, Response};

use crate::control::{Problem, Result};
use crate::host::egress::EgressPolicy;
use crate::model::Node;
use crate::web::request::Request;

/// Marks a forwarded request, so that a wrong `--node-url` cannot cause a forwarding loop.
const FORWARDED_MARKER: &str = "x-cutover-forwarded";
const COPIED_HEADERS: [&str; 4] = ["authorization", "content-type", "cookie", "x-csrf-token"];

/// A copy of a request, kept in case the request turns out to be for another node.
pub struct RequestCopy {
    method: Method,
    target: String,
    headers: HeaderMap,
    body: Bytes,
}

impl RequestCopy {
    pub fn new(request: &Request, body: Bytes) -> Self {
        Self {
            method: request.method.clone(),
            target: request.raw_target(),
            headers: request.headers.clone(),
            body,
        }
    }

    /// Sends the request to `node`, unless it has already been forwarded once.
    pub async fn forward(self, node: Box<Node>) -> Result<Response> {
        if self.headers.contains_key(FORWARDED_MARKER) {
            return Err(Problem::WrongNode(node));
        }
        let url = format!("{}{}", node.url, self.target);
        let mut request = EgressPolicy::Anywhere.client()?.request(self.method, url);
        for (name, value) in &self.headers {
            if COPIED_HEADERS.contains(&name.as_str()) {
                request = request.header(name, value);
            }
        }
        let sent = request.header(FORWARDED_MARKER, "1").body(self.body).send().await;
        let unreachable =
            || format!("cannot reach the node {} at {}: check its --node-url", node.name, node.url);
        let upstream = sent.with_context(unreachable).map_err(Problem::Upstream)?;

        let status = upstream.status();
        let media_type = upstream.headers().get(CONTENT_TYPE).cloned();
        let mut response = warp::reply::stream(upstream.bytes_stream()).into_response();
        *response.status_mut() = status;
        if let Some(media_type) = media_type {
            response.headers_mut().insert(CONTENT_TYPE, media_type);
        }
        Ok(response)
    }
}
