//! Passes a request on to the one node that can carry it out, and its answer back as it comes.

use anyhow::Context;
use bytes::Bytes;
use http::{HeaderMap, Method};
use warp::reply::{Reply, Response};

use crate::control::{Problem, Result};
use crate::host::egress::EgressPolicy;
use crate::model::Node;
use crate::web::request::Request;

/// Marks a request that has been passed on, so that a wrong `--node-url` cannot send it round in circles.
const MARK: &str = "x-cutover-forwarded";
const KEPT: [&str; 4] = ["authorization", "content-type", "cookie", "x-csrf-token"];

pub struct Original {
    method: Method,
    target: String,
    headers: HeaderMap,
    body: Bytes,
}

impl Original {
    pub fn of(request: &Request, body: Bytes) -> Self {
        let (method, headers) = (request.method.clone(), request.headers.clone());
        Self { method, target: request.raw_target(), headers, body }
    }

    pub async fn forward(self, node: Box<Node>) -> Result<Response> {
        if self.headers.contains_key(MARK) {
            return Err(Problem::Elsewhere(node));
        }
        let mut request = EgressPolicy::Anywhere
            .client()?
            .request(self.method, format!("{}{}", node.url, self.target));
        for (name, value) in self.headers.iter().filter(|(name, _)| KEPT.contains(&name.as_str())) {
            request = request.header(name, value);
        }
        let answer = request.header(MARK, "1").body(self.body).send().await;
        let unreachable =
            || format!("cannot reach the node {} at {}: check its --node-url", node.name, node.url);
        let answer = answer.with_context(unreachable).map_err(Problem::Outside)?;
        let (status, media) = (answer.status(), answer.headers().get("content-type").cloned());
        let mut response = warp::reply::stream(answer.bytes_stream()).into_response();
        *response.status_mut() = status;
        response.headers_mut().extend(media.map(|media| (http::header::CONTENT_TYPE, media)));
        Ok(response)
    }
}
