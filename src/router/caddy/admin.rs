//! A client for Caddy's admin API.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use serde::Deserialize;
use serde_json::Value;

use crate::host::{self, Address, Host};

/// The `Host` header for an admin socket. A managed Caddy is configured to accept it, and
/// versions 2.8 and 2.9 accept it by default.
pub const SOCKET_HOST: &str = "127.0.0.1";
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_GET_RETRIES: u32 = 2;

pub struct Admin {
    host: Arc<dyn Host>,
    address: Address,
}

/// Caddy's whole configuration, as it was when it was read.
pub struct Snapshot {
    pub config: Value,
    /// The version of the configuration, if Caddy reports one.
    etag: Option<String>,
}

impl Admin {
    pub fn new(host: Arc<dyn Host>, address: Address) -> Self {
        Self { host, address }
    }

    pub async fn read_config(&self) -> Result<Snapshot> {
        let response = self.get("/config/").await?;
        let etag = response.headers().get("etag").and_then(|tag| tag.to_str().ok());
        let config = serde_json::from_slice(response.body())
            .with_context(|| format!("{} is not Caddy's admin API", self.address))?;
        Ok(Snapshot { config, etag: etag.map(String::from) })
    }

    /// Reloads Caddy with `config`. Returns `false`, and changes nothing, if someone else has
    /// changed the configuration since `previous` was read.
    pub async fn replace_config(&self, previous: &Snapshot, config: &Value) -> Result<bool> {
        let etag = previous.etag.as_deref();
        let response = self.send(Method::POST, "/config/", etag, config.to_string().into()).await?;
        if response.status() == StatusCode::PRECONDITION_FAILED {
            return Ok(false);
        }
        check_status(&response)?;
        Ok(true)
    }

    /// The number of open requests to each upstream, by the upstream's address.
    pub async fn open_requests(&self) -> Result<HashMap<String, u64>> {
        #[derive(Deserialize)]
        struct Upstream {
            address: String,
            num_requests: i64,
        }
        let response = self.get("/reverse_proxy/upstreams").await?;
        let upstreams: Vec<Upstream> = serde_json::from_slice(response.body())?;
        let mut open = HashMap::new();
        for Upstream { address, num_requests } in upstreams {
            *open.entry(address).or_default() += u64::try_from(num_requests).unwrap_or(0);
        }
        Ok(open)
    }

    async fn get(&self, path: &str) -> Result<Response<Bytes>> {
        let response = self.send(Method::GET, path, None, Vec::new()).await?;
        check_status(&response)?;
        Ok(response)
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        etag: Option<&str>,
        body: Vec<u8>,
    ) -> Result<Response<Bytes>> {
        let send_with_host = async |host_header: &str| {
            let mut request = Request::builder()
                .method(&method)
                .uri(path)
                .header("host", host_header)
                .header("content-type", "application/json")
                .header("te", "trailers")
                // Without this, Caddy ignores a configuration that it already has.
                .header("cache-control", "must-revalidate");
            if let Some(etag) = etag {
                request = request.header("if-match", etag);
            }
            let request = request.body(body.clone()).map_err(io::Error::other)?;
            fetch(&*self.host, &self.address, request).await
        };
        let response = match &self.address {
            Address::Tcp(..) => send_with_host(&self.address.to_string()).await,
            Address::Unix(_) => match send_with_host(SOCKET_HOST).await {
                // By default, Caddy before 2.8 accepts only an empty `Host` on a socket.
                Ok(first) if first.status() == StatusCode::FORBIDDEN => send_with_host("").await,
                first => first,
            },
        };
        response.with_context(|| format!("Caddy's admin API does not answer at {}", self.address))
    }
}

/// Sends a request to Caddy. A GET that fails is repeated at once, because just after a reload
/// the old listener may accept a connection and then close it.
pub async fn fetch(
    host: &dyn Host,
    address: &Address,
    request: Request<Vec<u8>>,
) -> io::Result<Response<Bytes>> {
    let send = async {
        let mut retries = if request.method() == Method::GET { MAX_GET_RETRIES } else { 0 };
        loop {
            match host::http::fetch(host, address, request.clone()).await {
                Err(_) if retries > 0 => retries -= 1,
                response => return response,
            }
        }
    };
    tokio::time::timeout(REQUEST_TIMEOUT, send).await?
}

fn check_status(response: &Response<Bytes>) -> Result<()> {
    if response.status().is_success() {
        return Ok(());
    }
    let body = serde_json::from_slice::<Value>(response.body()).unwrap_or_default();
    let reason = body["error"].as_str().unwrap_or("it gave no reason");
    bail!("Caddy refused ({}): {reason}", response.status())
}
