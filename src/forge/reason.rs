//! The reason in a forge's answer to a request that it refused.

use serde_json::Value;

/// GitHub and Gitea have `message` and `errors`. GitLab has `message`, which can hold a list for
/// each field, or `error` and `error_description`.
pub fn of(answer: &Value) -> String {
    let mut parts = Vec::new();
    for field in ["message", "errors", "error", "error_description"] {
        let part = describe(&answer[field]);
        if !part.is_empty() && !parts.contains(&part) {
            parts.push(part);
        }
    }
    if parts.is_empty() { describe(answer) } else { parts.join(": ") }
}

fn describe(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(describe).collect::<Vec<_>>().join("; "),
        // One of GitHub's `errors`. Its `value` is left out, as that could be the webhook's secret.
        Value::Object(fields) if fields.contains_key("code") || fields.contains_key("message") => {
            let field =
                describe(fields.get("field").or(fields.get("fieldNames")).unwrap_or(&Value::Null));
            let said =
                describe(fields.get("message").or(fields.get("code")).unwrap_or(&Value::Null));
            if said.contains(&field) { said } else { format!("{field} {said}") }
        }
        Value::Object(fields) => {
            let each = fields.iter().map(|(field, said)| format!("{field} {}", describe(said)));
            each.collect::<Vec<_>>().join("; ")
        }
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn each_forges_reason_is_found() {
        let errors = json!([
            {"resource": "Hook", "code": "custom", "field": "url", "message": "url is not supported"},
            {"resource": "Hook", "code": "invalid", "field": "secret", "value": "hunter2"},
        ]);
        for (answer, expected) in [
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
            assert_eq!(super::of(&answer), expected);
        }
    }
}
