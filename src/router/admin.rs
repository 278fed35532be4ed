//! Caddy's admin API.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use serde::Deserialize;
use serde_json::Value;

use super::PATIENCE;
use crate::host::{self, Address, Host};

/// The `Host` that Cutover's own Caddy is told to accept, and that 2.8 and 2.9 accept by default.
pub const SOCKET_HOST: &str = "127.0.0.1";

pub struct Admin {
    host: Arc<dyn Host>,
    address: Address,
}

impl Admin {
    pub fn new(host: Arc<dyn Host>, address: Address) -> Self {
        Self { host, address }
    }

    /// The whole configuration, and its ETag where Caddy gives one.
    pub async fn config(&self) -> Result<(Value, Option<String>)> {
        let answer = accepted(self.send(Method::GET, "/config/", None, Vec::new()).await?)?;
        let version =
            answer.headers().get("etag").and_then(|tag| tag.to_str().ok()).map(String::from);
        let config = serde_json::from_slice(answer.body());
        Ok((config.with_context(|| format!("{} is not Caddy's admin API", self.address))?, version))
    }

    /// Reloads Caddy. Returns `false` if its configuration is no longer at `version`.
    pub async fn replace(&self, config: &Value, version: Option<&str>) -> Result<bool> {
        let answer =
            self.send(Method::POST, "/config/", version, config.to_string().into()).await?;
        if answer.status() == StatusCode::PRECONDITION_FAILED {
            return Ok(false);
        }
        accepted(answer).map(|_| true)
    }

    /// By the upstream's address.
    pub async fn open_requests(&self) -> Result<HashMap<String, u64>> {
        #[derive(Deserialize)]
        struct Upstream {
            address: String,
            num_requests: i64,
        }
        let answer =
            accepted(self.send(Method::GET, "/reverse_proxy/upstreams", None, Vec::new()).await?)?;
        let upstreams: Vec<Upstream> = serde_json::from_slice(answer.body())?;
        let mut open = HashMap::new();
        for Upstream { address, num_requests } in upstreams {
            *open.entry(address).or_default() += u64::try_from(num_requests).unwrap_or(0);
        }
        Ok(open)
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        version: Option<&str>,
        body: Vec<u8>,
    ) -> Result<Response<Bytes>> {
        let send_as = async |name: &str| {
            let mut request = Request::builder().method(&method).uri(path).header("host", name);
            request = request.header("content-type", "application/json").header("te", "trailers");
            // Without this, Caddy passes over a configuration that it already has.
            request = request.header("cache-control", "must-revalidate");
            if let Some(version) = version {
                request = request.header("if-match", version);
            }
            let request = request.body(body.clone()).map_err(std::io::Error::other)?;
            fetch(&*self.host, &self.address, request).await
        };
        let exchange = async {
            match &self.address {
                Address::Tcp(..) => send_as(&self.address.to_string()).await,
                // By default, Caddy before 2.8 accepts only an empty name on a socket.
                Address::Unix(_) => match send_as(SOCKET_HOST).await? {
                    refused if refused.status() == StatusCode::FORBIDDEN => send_as("").await,
                    answer => Ok(answer),
                },
            }
        };
        exchange
            .await
            .with_context(|| format!("Caddy's admin API does not answer at {}", self.address))
    }
}

/// Just after a reload, the server that is going may take a connection and close it, so a question is asked again.
pub async fn fetch(
    host: &dyn Host,
    address: &Address,
    request: Request<Vec<u8>>,
) -> std::io::Result<Response<Bytes>> {
    let ask = async {
        let mut retries = if request.method() == Method::GET { 2 } else { 0 };
        loop {
            match host::http::fetch(host, address, request.clone()).await {
                Err(_) if retries > 0 => retries -= 1,
                answer => return answer,
            }
        }
    };
    tokio::time::timeout(PATIENCE, ask).await?
}

fn accepted(answer: Response<Bytes>) -> Result<Response<Bytes>> {
    if answer.status().is_success() {
        return Ok(answer);
    }
    let said = serde_json::from_slice::<Value>(answer.body()).unwrap_or_default();
    bail!(
        "Caddy refused ({}): {}",
        answer.status(),
        said["error"].as_str().unwrap_or("it gave no reason")
    )
}
