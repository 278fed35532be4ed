//! A module imports only from the rows below its own.

use std::sync::LazyLock;

use regex::Regex;

/// From the bottom up. A module may import from the rows before its own.
const ROWS: [&[&str]; 10] = [
    &["model"],
    &["pipeline", "strategy"],
    &["host"],
    &["store", "forge", "source", "runtime", "router"],
    &["deploy"],
    &["stages"],
    &["engine"],
    &["control", "install", "workers"],
    &["cli", "web"],
    &["runner"],
];
/// This many rows at the bottom do no I/O.
const PURE_ROWS: usize = 2;

fn row(module: &str) -> usize {
    ROWS.iter()
        .position(|row| row.contains(&module))
        .unwrap_or_else(|| panic!("{module} is in no row"))
}

/// The rules that `code`, a file of `module`, breaks.
fn violations(module: &str, code: &str) -> Vec<String> {
    static PATHS: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"crate::(\w+|\{)").unwrap());
    let mut found = Vec::new();
    for (_, [other]) in PATHS.captures_iter(code).map(|path| path.extract()) {
        if other == "{" {
            found.push("it has `crate::{…}`, which this test cannot follow".into());
        } else if other != module && row(other) >= row(module) {
            found.push(format!("it imports {other}"));
        }
    }
    let mut forbidden = Vec::new();
    if row(module) < PURE_ROWS {
        forbidden.extend(["std::fs", "std::net", "std::process", "std::env", "tokio"]);
    }
    if module != "store" {
        forbidden.push("sqlx::");
    }
    forbidden.retain(|name| code.contains(name));
    found.extend(forbidden.iter().map(|name| format!("it uses {name}")));
    found
}

#[test]
fn a_module_imports_only_from_the_rows_below_its_own() {
    for (file, code) in super::sources() {
        let (module, _) = file.split_once('/').unwrap();
        assert_eq!(violations(module, &code), [""; 0], "{file}");
    }
}

#[test]
fn each_kind_of_violation_is_noticed() {
    assert_eq!(
        violations("store", "use crate::forge::Hook; use crate::host::Host; sqlx::query"),
        ["it imports forge"]
    );
    assert_eq!(
        violations("strategy", "std::fs::read; sqlx::query"),
        ["it uses std::fs", "it uses sqlx::"]
    );
}
