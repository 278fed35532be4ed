//! An HTTP client for a forge's API.

use std::time::Duration;

use http::Method;
use reqwest::Response;
use serde_json::Value;
use url::Url;

use super::{ForgeError, forge};
use crate::host::egress::EgressPolicy;
use crate::model::{ForgeLink, text};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_REDIRECTS: usize = 3;
const MAX_RESPONSE_BYTES: usize = 4 << 20;

/// An authenticated client for one repository on a forge.
pub struct Api {
    base_url: String,
    egress: EgressPolicy,
    /// The repository's name on the forge, as `OWNER/NAME`.
    pub(super) repo: String,
    headers: Vec<(&'static str, String)>,
}

/// How a forge's API changes a webhook that already exists.
pub(super) enum WebhookUpdate {
    /// Edit the webhook in place, with this HTTP method.
    Edit(Method),
    /// Add a new webhook, and then delete the old one.
    Replace,
}

impl Api {
    pub(super) fn new(
        link: &ForgeLink,
        egress: EgressPolicy,
        authorization: (&'static str, String),
    ) -> Result<Self, ForgeError> {
        let (Some(base_url), Some(repo)) = (&link.api, &link.repo) else {
            return Err(ForgeError::Permanent("the app needs --forge-api and --forge-repo".into()));
        };
        let mut headers = vec![authorization];
        for (name, value) in forge(link.kind).api_headers() {
            headers.push((name, (*value).into()));
        }
        let base_url = base_url.trim_end_matches('/').into();
        Ok(Self { base_url, egress, repo: repo.clone(), headers })
    }

    pub(super) async fn get(&self, path: &str) -> Result<Value, ForgeError> {
        self.send(Method::GET, path, None).await
    }

    pub(super) async fn post(&self, path: &str, body: &Value) -> Result<Value, ForgeError> {
        self.send(Method::POST, path, Some(body)).await
    }

    /// Updates the webhook for `url` in the list at `path`, or adds one if there is none.
    /// `url_pointer` is the JSON pointer to the URL inside each listed webhook.
    pub(super) async fn upsert_webhook(
        &self,
        path: &str,
        url_pointer: &str,
        url: &str,
        update: WebhookUpdate,
        body: &Value,
    ) -> Result<(), ForgeError> {
        let webhooks = self.get(&format!("{path}?per_page=100")).await?;
        let has_url =
            |webhook: &&Value| webhook.pointer(url_pointer).is_some_and(|known| known == url);
        let existing = webhooks.as_array().into_iter().flatten().find(has_url);
        let Some(id) = existing.and_then(|webhook| webhook["id"].as_u64()) else {
            self.post(path, body).await?;
            return Ok(());
        };
        let existing_path = format!("{path}/{id}");
        match update {
            WebhookUpdate::Edit(method) => self.send(method, &existing_path, Some(body)).await?,
            WebhookUpdate::Replace => {
                self.post(path, body).await?;
                self.send(Method::DELETE, &existing_path, None).await?
            }
        };
        Ok(())
    }

    /// Sends a request, and returns the response's JSON, or null if the response is not JSON.
    async fn send(
        &self,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Value, ForgeError> {
        let unreachable = |error| {
            let error = anyhow::Error::new(error);
            ForgeError::Transient(format!("cannot reach {}: {error:#}", self.base_url))
        };
        let client =
            self.egress.client().map_err(|error| ForgeError::Transient(error.to_string()))?;
        let mut url = Url::parse(&format!("{}{path}", self.base_url))
            .map_err(|error| ForgeError::Permanent(error.to_string()))?;
        self.egress.check_literal(&url).map_err(|error| ForgeError::Denied(error.to_string()))?;
        // A renamed repository redirects. The request is repeated with the same method and body.
        for _ in 0..=MAX_REDIRECTS {
            let mut request = client.request(method.clone(), url.clone()).timeout(REQUEST_TIMEOUT);
            for (name, value) in &self.headers {
                request = request.header(*name, value);
            }
            if let Some(body) = body {
                request = request.json(body);
            }
            let mut response = request.send().await.map_err(unreachable)?;
            if let Some(next) = same_origin_redirect(&url, &response) {
                url = next;
                continue;
            }
            let json = read_json(&mut response).await.map_err(unreachable)?;
            let status = response.status();
            if status.is_success() {
                return Ok(json);
            }
            let request = format!("{method} {url}");
            return Err(ForgeError::from_response(&request, status, response.headers(), &json));
        }
        Err(ForgeError::Denied(format!("{url} redirects too often")))
    }
}

/// The URL that `response` redirects to. A redirect to another origin is not followed, so that the
/// token never leaves the forge.
fn same_origin_redirect(url: &Url, response: &Response) -> Option<Url> {
    if !response.status().is_redirection() {
        return None;
    }
    let location = response.headers().get("location")?.to_str().ok()?;
    url.join(location).ok().filter(|next| next.origin() == url.origin())
}

/// Reads a body of limited size as JSON. A body that does not parse gives null.
async fn read_json(response: &mut Response) -> reqwest::Result<Value> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await? {
        if body.len() >= MAX_RESPONSE_BYTES {
            break;
        }
        body.extend(chunk);
    }
    Ok(serde_json::from_slice(&body).unwrap_or(Value::Null))
}

/// Shortens `text` to one line of at most `limit` characters, for a status's description. Emoji and
/// other four-byte characters are replaced, because GitHub rejects them.
pub(super) fn description(text: &str, limit: usize) -> String {
    text::shorten(&text::first_line(text).replace(|c: char| c.len_utf8() == 4, "?"), limit)
}
