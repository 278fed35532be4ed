//! The API, from the outside.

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

use super::args::Global;
use super::output::{print, print_json};
use crate::control::views::Frame;
use crate::install::Installation;
use crate::model::text;

pub struct Client {
    http: reqwest::Client,
    pub url: String,
    token: String,
    pub json: bool,
}

/// One call to the API, being put together.
pub struct Call<'a> {
    client: &'a Client,
    request: Result<reqwest::RequestBuilder>,
}

pub fn http_client(url: &str) -> Result<reqwest::Client> {
    let builder = reqwest::Client::builder().connect_timeout(Duration::from_secs(10));
    // Loading the system's certificates takes longer than all the rest of a command.
    let builder =
        if url.starts_with("http://") { builder.tls_certs_only([]).no_proxy() } else { builder };
    Ok(builder.build()?)
}

/// Cutover gave no answer at all.
#[derive(Debug, thiserror::Error)]
#[error(
    "cannot reach Cutover at {url} ({cause}): start it with `cutover serve`, or set CUTOVER_URL"
)]
pub struct Unreachable {
    url: String,
    cause: String,
}

/// Cutover's problem document.
#[derive(Debug, Deserialize, thiserror::Error)]
#[error("{detail}")]
pub struct Refusal {
    detail: String,
    pub host_key: Option<String>,
}

fn unreachable(url: &str, error: reqwest::Error) -> Unreachable {
    Unreachable { url: url.into(), cause: anyhow::Error::new(error).root_cause().to_string() }
}

async fn body<T: DeserializeOwned>(url: &str, response: reqwest::Response) -> Result<T> {
    let status = response.status();
    let body =
        serde_json::from_slice(&response.bytes().await.map_err(|error| unreachable(url, error))?);
    body.map_err(|_| anyhow!("{url} answered {status}, and not as Cutover would: check the URL"))
}

async fn send(url: &str, request: reqwest::RequestBuilder) -> Result<reqwest::Response> {
    let response = request.send().await.map_err(|error| unreachable(url, error))?;
    if response.status().is_success() {
        Ok(response)
    } else {
        Err(body::<Refusal>(url, response).await?.into())
    }
}

/// The answer's JSON, or its problem as an error.
pub async fn exchange(url: &str, request: reqwest::RequestBuilder) -> Result<Value> {
    body(url, send(url, request).await?).await
}

impl Client {
    pub fn new(global: &Global) -> Result<Self> {
        let file = global.data_dir().join(Installation::TOKEN_FILE);
        let read = || text::decode(&std::fs::read(&file)?).map_err(std::io::Error::other);
        let token = global.token.clone().map_or_else(read, Ok).map_err(|error| {
            anyhow!("cannot read {} ({error}): start `cutover serve` first, or set CUTOVER_DATA or CUTOVER_TOKEN", file.display())
        })?;
        Self::at(&global.url(), &token, global.json)
    }

    pub fn at(url: &str, token: &str, json: bool) -> Result<Self> {
        // `$(cat FILE)` keeps the file's byte-order mark.
        let token = token.trim_start_matches('\u{feff}').trim().into();
        Ok(Self { http: http_client(url)?, url: url.into(), token, json })
    }

    pub fn call(&self, method: Method, path: &[&str]) -> Call<'_> {
        let request = || {
            let mut url = Url::parse(&self.url).ok()?;
            url.path_segments_mut().ok()?.pop_if_empty().extend(["api", "v1"]).extend(path);
            Some(self.http.request(method, url).bearer_auth(&self.token))
        };
        // A URL drops these, and what is left could name something else.
        let request = match path.iter().find(|name| matches!(**name, "" | "." | "..")) {
            Some(&"") => Err(anyhow!("a name is empty: is a shell variable not set?")),
            Some(dots) => Err(anyhow!("`{dots}` cannot be a name")),
            None => request().with_context(|| format!("`{}` is not a URL", self.url)),
        };
        Call { client: self, request }
    }

    pub fn get(&self, path: &[&str]) -> Call<'_> {
        self.call(Method::GET, path)
    }

    pub fn post(&self, path: &[&str], body: &impl Serialize) -> Call<'_> {
        self.call(Method::POST, path).body(body)
    }
}

impl Call<'_> {
    pub fn body(self, body: &impl Serialize) -> Self {
        Self { request: self.request.map(|request| request.json(body)), ..self }
    }

    pub fn query(self, query: &impl Serialize) -> Self {
        Self { request: self.request.map(|request| request.query(query)), ..self }
    }

    pub async fn read<T: DeserializeOwned>(self) -> Result<T> {
        parse(exchange(&self.client.url, self.request?).await?)
    }

    /// Hands over each frame of an answer that is sent as it comes.
    pub async fn frames(self, mut take: impl FnMut(Frame) -> Result<()>) -> Result<()> {
        let read = |line: &str| match serde_json::from_str(line)? {
            Frame::Error(error) => bail!(error),
            frame => take(frame),
        };
        self.lines(read).await
    }

    pub async fn lines(self, mut take: impl FnMut(&str) -> Result<()>) -> Result<()> {
        let bytes = send(&self.client.url, self.request?)
            .await?
            .bytes_stream()
            .map_err(std::io::Error::other);
        let mut lines = StreamReader::new(bytes).lines();
        while let Some(line) = lines.next_line().await.context("the connection to Cutover broke")? {
            take(&line)?;
        }
        Ok(())
    }

    /// Prints the answer: as it is with `--json`, and otherwise as `present` words it.
    pub async fn show<T: DeserializeOwned>(self, present: impl FnOnce(&T) -> String) -> Result<T> {
        let json = self.client.json;
        let raw: Value = self.read().await?;
        let answer = parse(raw.clone())?;
        if json {
            print_json(&format!("{raw:#}"));
        } else {
            print(&present(&answer));
        }
        Ok(answer)
    }
}

fn parse<T: DeserializeOwned>(answer: Value) -> Result<T> {
    serde_json::from_value(answer)
        .context("cannot read the answer: the server may be of another version")
}
