//! The pieces of Caddy's JSON that routes are made of. No I/O.
//!
//! None is a CEL expression: Caddy holds 120 kB for each of those, and an app would need several.

use serde_json::{Value, json};

/// Caddy can replace text only in a header, so this one is borrowed. No app gets it.
const SCRATCH: &str = "Cutover-Scratch";

pub fn subroute(routes: Vec<Value>) -> Value {
    json!({"handler": "subroute", "routes": routes})
}

/// No later route is tried for a request that it matches.
pub fn route(matcher: Value, handlers: Vec<Value>) -> Value {
    json!({"match": [matcher], "handle": handlers, "terminal": true})
}

pub fn answer(status: u16, body: &str) -> Value {
    json!({"handler": "static_response", "status_code": status, "body": body})
}

pub fn set(variable: &str, value: &str) -> Value {
    json!({"handler": "vars", variable: value})
}

fn edit(variable: &str, text: &str, replacements: Vec<Value>) -> [Value; 3] {
    [
        json!({"handler": "headers", "request": {"set": {SCRATCH: [text]}, "replace": {SCRATCH: replacements}}}),
        set(variable, &format!("{{http.request.header.{SCRATCH}}}")),
        json!({"handler": "headers", "request": {"delete": [SCRATCH]}}),
    ]
}

/// Sets `variable` to the number that `key` has in a `table` such as `a=1 b=2`, or else to nothing.
/// The key may be a visitor's text: it is only ever searched for.
pub fn look_up(variable: &str, table: &str, key: &str) -> [Value; 3] {
    let mark = json!({"search": format!(" {key}="), "replace": "@"});
    let keep_number = json!({"search_regexp": "^[^@]*@?([0-9]*).*$", "replace": "$1"});
    edit(variable, &format!(" {table}"), vec![mark, keep_number])
}

pub fn lower_case(variable: &str, text: &str) -> [Value; 3] {
    let lower = |letter: char| json!({"search": letter, "replace": letter.to_ascii_lowercase()});
    edit(variable, text, ('A'..='Z').map(lower).collect())
}
