//! The HTTP client for Cutover's API.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use futures_util::TryStreamExt;
use http::Method;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::AsyncBufReadExt;
use tokio_util::io::StreamReader;
use url::Url;

use super::global::GlobalOptions;
use super::output::{print, print_json};
use crate::control::views::Frame;
use crate::install::Installation;
use crate::model::text;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The error for a request that got no response.
#[derive(Debug, thiserror::Error)]
#[error(
    "cannot reach Cutover at {url} ({cause}): start it with `cutover serve`, or set CUTOVER_URL"
)]
pub struct Unreachable {
    url: String,
    cause: String,
}

impl Unreachable {
    fn new(url: &str, error: reqwest::Error) -> Self {
        Self { url: url.into(), cause: anyhow::Error::new(error).root_cause().to_string() }
    }
}

/// An error response from the API, read from its problem document.
#[derive(Debug, Deserialize, thiserror::Error)]
#[error("{detail}")]
pub struct ApiError {
    detail: String,
    /// The fingerprint that an SSH host presented, if the request failed because none is pinned.
    pub host_key: Option<String>,
}

pub struct Client {
    http: reqwest::Client,
    pub url: String,
    token: String,
    /// Whether responses are printed as JSON.
    pub json: bool,
}

impl Client {
    pub fn new(url: &str, token: &str) -> Result<Self> {
        // `$(cat FILE)` keeps the file's byte-order mark.
        let token = token.trim_start_matches('\u{feff}').trim().into();
        Ok(Self { http: http_client(url)?, url: url.into(), token, json: false })
    }

    /// Creates the client that the command line asks for. Without `--token`, the client uses the
    /// admin token in the data folder.
    pub fn from_options(global: &GlobalOptions) -> Result<Self> {
        let token = match &global.token {
            Some(token) => token.clone(),
            None => read_token(&global.data_dir().join(Installation::TOKEN_FILE))?,
        };
        Ok(Self { json: global.json, ..Self::new(&global.url(), &token)? })
    }

    /// Starts to build a request. `path` has the segments that follow `/api/v1`.
    pub fn call(&self, method: Method, path: &[&str]) -> Call<'_> {
        let request = self
            .endpoint_url(path)
            .map(|url| self.http.request(method, url).bearer_auth(&self.token));
        Call { client: self, request }
    }

    pub fn get(&self, path: &[&str]) -> Call<'_> {
        self.call(Method::GET, path)
    }

    pub fn post(&self, path: &[&str], body: &impl Serialize) -> Call<'_> {
        self.call(Method::POST, path).body(body)
    }

    fn endpoint_url(&self, path: &[&str]) -> Result<Url> {
        // A URL drops these segments, and the remaining path could name a different resource.
        for segment in path {
            match *segment {
                "" => bail!("a name is empty: check that your shell variables are set"),
                "." | ".." => bail!("`{segment}` cannot be a name"),
                _ => {}
            }
        }
        let invalid = || anyhow!("`{}` is not a URL: check --url or CUTOVER_URL", self.url);
        let mut url = Url::parse(&self.url).map_err(|_| invalid())?;
        url.path_segments_mut()
            .map_err(|()| invalid())?
            .pop_if_empty()
            .extend(["api", "v1"])
            .extend(path);
        Ok(url)
    }
}

fn read_token(file: &Path) -> Result<String> {
    let read = || text::decode(&std::fs::read(file)?).map_err(std::io::Error::other);
    read().map_err(|error| {
        anyhow!(
            "cannot read {} ({error}): start `cutover serve` first, \
             or set CUTOVER_DATA or CUTOVER_TOKEN",
            file.display()
        )
    })
}

/// An API request that has not been sent yet. An error in building it is returned on sending.
pub struct Call<'a> {
    client: &'a Client,
    request: Result<reqwest::RequestBuilder>,
}

impl Call<'_> {
    pub fn body(self, body: &impl Serialize) -> Self {
        Self { request: self.request.map(|request| request.json(body)), ..self }
    }

    pub fn query(self, query: &impl Serialize) -> Self {
        Self { request: self.request.map(|request| request.query(query)), ..self }
    }

    /// Sends the request, and returns the response without printing it.
    pub async fn read<T: DeserializeOwned>(self) -> Result<T> {
        parse(fetch_json(&self.client.url, self.request?).await?)
    }

    /// Sends the request, and prints and returns the response. With `--json` the response is
    /// printed unchanged, and otherwise `render` turns it into text.
    pub async fn show<T: DeserializeOwned>(self, render: impl FnOnce(&T) -> String) -> Result<T> {
        let json = self.client.json;
        let raw: Value = self.read().await?;
        let response = parse(raw.clone())?;
        if json {
            print_json(&format!("{raw:#}"));
        } else {
            print(&render(&response));
        }
        Ok(response)
    }

    /// Sends the request, and passes each frame of the streamed response to `on_frame`. An error
    /// frame ends the stream with that error.
    pub async fn frames(self, mut on_frame: impl FnMut(Frame) -> Result<()>) -> Result<()> {
        let on_line = |line: &str| match serde_json::from_str(line)? {
            Frame::Error(error) => bail!(error),
            frame => on_frame(frame),
        };
        self.lines(on_line).await
    }

    /// Sends the request, and passes each line of the streamed response to `on_line`.
    pub async fn lines(self, mut on_line: impl FnMut(&str) -> Result<()>) -> Result<()> {
        let response = send(&self.client.url, self.request?).await?;
        let bytes = response.bytes_stream().map_err(std::io::Error::other);
        let mut lines = StreamReader::new(bytes).lines();
        while let Some(line) = lines.next_line().await.context("lost the connection to Cutover")? {
            on_line(&line)?;
        }
        Ok(())
    }
}

/// Builds an HTTP client for requests to `url`.
pub fn http_client(url: &str) -> Result<reqwest::Client> {
    let mut builder = reqwest::Client::builder().connect_timeout(CONNECT_TIMEOUT);
    // Loading the system's certificates takes longer than all the rest of a command.
    if url.starts_with("http://") {
        builder = builder.tls_certs_only([]).no_proxy();
    }
    Ok(builder.build()?)
}

/// Sends a request to the Cutover at `url`, and returns the response's JSON. An error response
/// becomes an [`ApiError`].
pub async fn fetch_json(url: &str, request: reqwest::RequestBuilder) -> Result<Value> {
    read_body(url, send(url, request).await?).await
}

async fn send(url: &str, request: reqwest::RequestBuilder) -> Result<reqwest::Response> {
    let response = request.send().await.map_err(|error| Unreachable::new(url, error))?;
    if response.status().is_success() {
        Ok(response)
    } else {
        Err(read_body::<ApiError>(url, response).await?.into())
    }
}

async fn read_body<T: DeserializeOwned>(url: &str, response: reqwest::Response) -> Result<T> {
    let status = response.status();
    let bytes = response.bytes().await.map_err(|error| Unreachable::new(url, error))?;
    serde_json::from_slice(&bytes).map_err(|_| {
        anyhow!("{url} returned {status} with a body that is not from Cutover: check the URL")
    })
}

fn parse<T: DeserializeOwned>(response: Value) -> Result<T> {
    serde_json::from_value(response).context(
        "cannot parse the API's response: check that this command and Cutover are the same version",
    )
}
