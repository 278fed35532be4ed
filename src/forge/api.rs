//! Requests to a forge's API, and what its refusals mean for a retry.

use std::time::Duration;

use http::{HeaderMap, Method, StatusCode};
use serde_json::Value;
use url::Url;

use super::{forge, reason};
use crate::host::egress::EgressPolicy;
use crate::model::{ForgeLink, Timestamp, text};

const PATIENCE: Duration = Duration::from_secs(15);
const MOST_REDIRECTS: usize = 3;
const LARGEST_ANSWER: usize = 4 << 20;
/// The wait that GitHub asks for when a limit is hit and no header says how long.
const BLIND_WAIT: Duration = Duration::from_secs(60);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

pub enum Login {
    Token(String),
    GitHubApp { id: u64, key: String },
}

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    /// Nothing may be sent with this login until the wait is over.
    #[error("{0}")]
    RateLimited(String, Duration),
    /// The forge is down, or busy with the same thing.
    #[error("{0}")]
    Passing(String),
    /// The login lacks the right, or the repository is not there. A user can mend that.
    #[error("{0}")]
    Denied(String),
    /// The same request would never be accepted.
    #[error("{0}")]
    Final(String),
}

pub struct Api {
    base: String,
    reach: EgressPolicy,
    pub(super) repo: String,
    headers: Vec<(&'static str, String)>,
}

impl Api {
    pub(super) fn new(
        link: &ForgeLink,
        reach: EgressPolicy,
        authorization: (&'static str, String),
    ) -> Result<Self, Refusal> {
        let (Some(base), Some(repo)) = (&link.api, &link.repo) else {
            return Err(Refusal::Final("the app needs --forge-api and --forge-repo".into()));
        };
        let mut headers = vec![authorization];
        for (name, value) in forge(link.kind).api_headers() {
            headers.push((name, (*value).into()));
        }
        Ok(Self { base: base.trim_end_matches('/').into(), reach, repo: repo.clone(), headers })
    }

    pub(super) async fn get(&self, path: &str) -> Result<Value, Refusal> {
        self.send(Method::GET, path, None).await
    }

    pub(super) async fn post(&self, path: &str, body: &Value) -> Result<Value, Refusal> {
        self.send(Method::POST, path, Some(body)).await
    }

    /// Changes the item of the list at `path` that has `url` at `pointer`, or else adds one. With
    /// DELETE as the `change`, it adds one in its place.
    pub(super) async fn upsert_hook(
        &self,
        path: &str,
        (pointer, url): (&str, &str),
        change: Method,
        body: &Value,
    ) -> Result<(), Refusal> {
        let hooks = self.get(&format!("{path}?per_page=100")).await?;
        let mut hooks = hooks.as_array().into_iter().flatten();
        let same = hooks.find(|hook| hook.pointer(pointer).is_some_and(|known| known == url));
        match same.and_then(|hook| hook["id"].as_u64()) {
            Some(id) if change == Method::DELETE => {
                self.post(path, body).await?;
                self.send(change, &format!("{path}/{id}"), None).await.map(drop)
            }
            Some(id) => self.send(change, &format!("{path}/{id}"), Some(body)).await.map(drop),
            None => self.post(path, body).await.map(drop),
        }
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Value, Refusal> {
        let unreachable = |error| {
            Refusal::Passing(format!("cannot reach {}: {:#}", self.base, anyhow::Error::new(error)))
        };
        let client = self.reach.client().map_err(|error| Refusal::Passing(error.to_string()))?;
        let mut url = Url::parse(&format!("{}{path}", self.base))
            .map_err(|error| Refusal::Final(error.to_string()))?;
        self.reach.check_literal(&url).map_err(|error| Refusal::Denied(error.to_string()))?;
        // A renamed repository redirects. The method and body go along; the token never leaves the host.
        for _ in 0..=MOST_REDIRECTS {
            let mut request = client.request(method.clone(), url.clone()).timeout(PATIENCE);
            for (name, value) in &self.headers {
                request = request.header(*name, value);
            }
            if let Some(body) = body {
                request = request.json(body);
            }
            let mut response = request.send().await.map_err(unreachable)?;
            let location =
                response.headers().get("location").filter(|_| response.status().is_redirection());
            let next = location.and_then(|location| url.join(location.to_str().ok()?).ok());
            if let Some(next) = next.filter(|next| next.origin() == url.origin()) {
                url = next;
                continue;
            }
            let mut answer = Vec::new();
            while let Some(chunk) = response
                .chunk()
                .await
                .map_err(unreachable)?
                .filter(|_| answer.len() < LARGEST_ANSWER)
            {
                answer.extend(chunk);
            }
            let answer = serde_json::from_slice(&answer).unwrap_or(Value::Null);
            if response.status().is_success() {
                return Ok(answer);
            }
            return Err(refusal(
                &format!("{method} {url}"),
                response.status(),
                response.headers(),
                &answer,
            ));
        }
        Err(Refusal::Denied(format!("{url} redirects too often")))
    }
}

pub(super) fn refusal(
    request: &str,
    status: StatusCode,
    headers: &HeaderMap,
    answer: &Value,
) -> Refusal {
    let said = text::shorten(&reason::of(answer).replace(char::is_control, " "), 400);
    let separator = if said.is_empty() { "" } else { ": " };
    let message = format!("{request} answered {status}{separator}{said}");
    let number = |name: &str| headers.get(name)?.to_str().ok()?.trim().parse::<u32>().ok();
    let until_reset = |prefix: &str| {
        let reset = number(&format!("{prefix}-reset"))
            .filter(|_| number(&format!("{prefix}-remaining")) == Some(0))?;
        Some(Timestamp((i64::from(reset) + 1) * 1000).since(Timestamp::now()))
    };
    let asked = number("retry-after").map(|seconds| Duration::from_secs(seconds.into()));
    let wait = asked.or_else(|| until_reset("x-ratelimit")).or_else(|| until_reset("ratelimit"));
    let wait = wait.map(|wait| wait.clamp(Duration::from_secs(1), LONGEST_WAIT));
    match (status.as_u16(), wait) {
        (403 | 429 | 503, Some(wait)) => Refusal::RateLimited(message, wait),
        (429, None) => Refusal::RateLimited(message, BLIND_WAIT),
        (403, None) if said.to_lowercase().contains("rate limit") => {
            Refusal::RateLimited(message, BLIND_WAIT)
        }
        (300..=399 | 401 | 403 | 404, _) => Refusal::Denied(message),
        // GitLab redirects only reads of a project that has moved.
        (405, _) => Refusal::Denied(format!("{message}. If it has moved, set --forge-repo")),
        (408 | 409 | 500.., _) => Refusal::Passing(message),
        _ => Refusal::Final(message),
    }
}

/// One line of at most `limit` characters. GitHub refuses those that take four bytes, such as emoji.
pub(super) fn description(text: &str, limit: usize) -> String {
    text::shorten(&text::headline(text).replace(|c: char| c.len_utf8() == 4, "?"), limit)
}
