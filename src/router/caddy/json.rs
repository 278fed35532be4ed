//! Builders for the routes and handlers in Caddy's JSON. No I/O.
//!
//! None of them uses a CEL expression: Caddy keeps 120 kB in memory for each expression, and an
//! app would need several.

use serde_json::{Value, json};

/// Caddy can replace text only in a header, so string operations use this one. It is deleted
/// before the request reaches an app.
const SCRATCH_HEADER: &str = "Cutover-Scratch";

/// A handler that tries `routes` in order.
pub fn subroute(routes: Vec<Value>) -> Value {
    json!({"handler": "subroute", "routes": routes})
}

/// A route that keeps later routes from being tried for a request that it matches.
pub fn terminal_route(matcher: Value, handlers: Vec<Value>) -> Value {
    json!({"match": [matcher], "handle": handlers, "terminal": true})
}

/// A handler that sends a fixed response.
pub fn respond(status: u16, body: &str) -> Value {
    json!({"handler": "static_response", "status_code": status, "body": body})
}

/// A handler that sets a variable of the request.
pub fn set_variable(variable: &str, value: &str) -> Value {
    json!({"handler": "vars", variable: value})
}

/// Handlers that set `variable` to the number that `key` has in a `table` such as `a=1 b=2`, or to
/// the empty string. The key may come from a visitor: it is only ever searched for as plain text.
pub fn look_up(variable: &str, table: &str, key: &str) -> [Value; 3] {
    let mark_entry = json!({"search": format!(" {key}="), "replace": "@"});
    let keep_number = json!({"search_regexp": "^[^@]*@?([0-9]*).*$", "replace": "$1"});
    replace_text(variable, &format!(" {table}"), vec![mark_entry, keep_number])
}

/// Handlers that set `variable` to `text` in lower case.
pub fn lower_case(variable: &str, text: &str) -> [Value; 3] {
    let lower = |letter: char| json!({"search": letter, "replace": letter.to_ascii_lowercase()});
    replace_text(variable, text, ('A'..='Z').map(lower).collect())
}

/// Handlers that set `variable` to the result of applying `replacements` to `text`.
fn replace_text(variable: &str, text: &str, replacements: Vec<Value>) -> [Value; 3] {
    [
        json!({
            "handler": "headers",
            "request": {"set": {SCRATCH_HEADER: [text]}, "replace": {SCRATCH_HEADER: replacements}},
        }),
        set_variable(variable, &format!("{{http.request.header.{SCRATCH_HEADER}}}")),
        json!({"handler": "headers", "request": {"delete": [SCRATCH_HEADER]}}),
    ]
}

/// One of the two listeners on which Caddy serves apps.
#[derive(Clone, Copy, PartialEq)]
pub enum Scheme {
    Http,
    Https,
}
