//! The rows of `docs/architecture.md`, as rules.

use std::path::{Path, PathBuf};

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
const PURE_ROWS: usize = 2;

fn row(module: &str) -> usize {
    ROWS.iter()
        .position(|row| row.contains(&module))
        .unwrap_or_else(|| panic!("{module} is in no row"))
}

fn files(dir: &Path) -> Vec<PathBuf> {
    let paths = dir.read_dir().unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// The rules that a file of `module` breaks.
fn breaches(module: &str, source: &str) -> Vec<String> {
    let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let paths = Regex::new(r"\bcrate::(\w+|\{)").unwrap();
    let mut found = Vec::new();
    for (_, [other]) in paths.captures_iter(code).map(|path| path.extract()) {
        if other == "{" {
            found.push("it has `crate::{…}`, which this test cannot follow".into());
        } else if other != module && row(other) >= row(module) {
            found.push(format!("it imports {other}"));
        }
    }
    let io = ["std::fs", "std::net", "std::process", "std::env", "tokio"]
        .into_iter()
        .filter(|_| row(module) < PURE_ROWS);
    let forbidden = io.chain((module != "store").then_some("sqlx::"));
    found
        .extend(forbidden.filter(|name| code.contains(name)).map(|name| format!("it uses {name}")));
    found
}

#[test]
fn a_module_imports_only_from_the_rows_below_its_own() {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut checked = 0;
    for file in files(&src) {
        let name = file.strip_prefix(&src).unwrap().to_str().unwrap();
        if let Some((module, _)) =
            name.split_once('/').filter(|_| name.ends_with(".rs") && !name.contains("test"))
        {
            assert_eq!(
                breaches(module, &std::fs::read_to_string(&file).unwrap()),
                [""; 0],
                "{name}"
            );
            checked += 1;
        }
    }
    assert!(checked > 100);
}

#[test]
fn each_kind_of_breach_is_noticed() {
    assert_eq!(
        breaches("store", "use crate::forge::Hook; use crate::host::Host; sqlx::query"),
        ["it imports forge"]
    );
    assert_eq!(
        breaches("strategy", "std::fs::read; sqlx::query"),
        ["it uses std::fs", "it uses sqlx::"]
    );
}
