//! Errors from a forge's API, classified by whether and when the request should be retried.

use std::time::Duration;

use http::{HeaderMap, StatusCode};
use serde_json::Value;

use crate::model::{Timestamp, text};

/// How long to wait after a rate limit when no header says how long. GitHub asks for this much.
const DEFAULT_RATE_LIMIT_WAIT: Duration = Duration::from_secs(60);
const MIN_RATE_LIMIT_WAIT: Duration = Duration::from_secs(1);
const MAX_RATE_LIMIT_WAIT: Duration = Duration::from_secs(3600);

/// Why a request to a forge's API failed.
#[derive(Debug, thiserror::Error)]
pub enum ForgeError {
    /// Nothing may be sent with these credentials until the wait is over.
    #[error("{0}")]
    RateLimited(String, Duration),
    /// The forge is down, or is busy with a conflicting request. A retry may succeed.
    #[error("{0}")]
    Transient(String),
    /// The credentials lack a permission, or the repository was not found. A user can fix that.
    #[error("{0}")]
    Denied(String),
    /// The same request would never be accepted.
    #[error("{0}")]
    Permanent(String),
}

impl ForgeError {
    /// Classifies an unsuccessful response. `request` is the method and URL, for the message.
    pub(super) fn from_response(
        request: &str,
        status: StatusCode,
        headers: &HeaderMap,
        body: &Value,
    ) -> Self {
        let reason = text::shorten(&reason(body).replace(char::is_control, " "), 400);
        let separator = if reason.is_empty() { "" } else { ": " };
        let message = format!("{request} answered {status}{separator}{reason}");
        match (status.as_u16(), rate_limit_wait(headers)) {
            (403 | 429 | 503, Some(wait)) => Self::RateLimited(message, wait),
            (429, None) => Self::RateLimited(message, DEFAULT_RATE_LIMIT_WAIT),
            (403, None) if reason.to_lowercase().contains("rate limit") => {
                Self::RateLimited(message, DEFAULT_RATE_LIMIT_WAIT)
            }
            (300..=399 | 401 | 403 | 404, _) => Self::Denied(message),
            // When a project has moved, GitLab redirects reads and answers writes with 405.
            (405, _) => Self::Denied(format!("{message}. If it has moved, set --forge-repo")),
            (408 | 409 | 500.., _) => Self::Transient(message),
            _ => Self::Permanent(message),
        }
    }
}

/// How long a response's headers tell the client to wait, if they do.
fn rate_limit_wait(headers: &HeaderMap) -> Option<Duration> {
    let number = |name: &str| headers.get(name)?.to_str().ok()?.trim().parse::<u32>().ok();
    let until_reset = |prefix: &str| {
        if number(&format!("{prefix}-remaining")) != Some(0) {
            return None;
        }
        let reset = number(&format!("{prefix}-reset"))?;
        Some(Timestamp((i64::from(reset) + 1) * 1000).since(Timestamp::now()))
    };
    let wait = number("retry-after")
        .map(|seconds| Duration::from_secs(seconds.into()))
        .or_else(|| until_reset("x-ratelimit"))
        .or_else(|| until_reset("ratelimit"))?;
    Some(wait.clamp(MIN_RATE_LIMIT_WAIT, MAX_RATE_LIMIT_WAIT))
}

/// Extracts the reason from the body of an error response.
///
/// GitHub and Gitea have `message` and `errors`. GitLab has `message`, which can hold a list for
/// each field, or `error` and `error_description`.
fn reason(body: &Value) -> String {
    let mut parts = Vec::new();
    for field in ["message", "errors", "error", "error_description"] {
        let part = describe(&body[field]);
        if !part.is_empty() && !parts.contains(&part) {
            parts.push(part);
        }
    }
    if parts.is_empty() { describe(body) } else { parts.join(": ") }
}

fn describe(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(describe).collect::<Vec<_>>().join("; "),
        // This is an item of GitHub's `errors`. Its `value` is left out, because that could be the
        // webhook's secret.
        Value::Object(fields) if fields.contains_key("code") || fields.contains_key("message") => {
            let field =
                describe(fields.get("field").or(fields.get("fieldNames")).unwrap_or(&Value::Null));
            let problem =
                describe(fields.get("message").or(fields.get("code")).unwrap_or(&Value::Null));
            if problem.contains(&field) { problem } else { format!("{field} {problem}") }
        }
        Value::Object(fields) => {
            let each =
                fields.iter().map(|(field, problem)| format!("{field} {}", describe(problem)));
            each.collect::<Vec<_>>().join("; ")
        }
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn the_reason_is_extracted_from_each_forges_error_format() {
        let errors = json!([
            {
                "resource": "Hook",
                "code": "custom",
                "field": "url",
                "message": "url is not supported",
            },
            {"resource": "Hook", "code": "invalid", "field": "secret", "value": "hunter2"},
        ]);
        for (body, expected) in [
            (
                json!({"message": "Validation Failed", "errors": errors}),
                "Validation Failed: url is not supported; secret invalid",
            ),
            (
                json!({"message": "Validation Failed", "errors": "Too many"}),
                "Validation Failed: Too many",
            ),
            (
                json!({"message": "Not Found", "errors": ["no repo"], "url": "…"}),
                "Not Found: no repo",
            ),
            (json!({"message": {"target_url": ["is blocked"]}}), "target_url is blocked"),
            (
                json!({"error": "insufficient_scope", "error_description": "It needs more"}),
                "insufficient_scope: It needs more",
            ),
            (json!([{"fieldNames": ["Type"], "message": "Required"}]), "Type Required"),
            (json!(null), ""),
        ] {
            assert_eq!(super::reason(&body), expected);
        }
    }
}
