//! Today's program against the recordings in `tests/releases`. Additions pass; removals and changes fail.
//!
//! Everything is read from outside, so no private name or module path matters.

mod commands;
mod library;
mod listing;
mod openapi;
mod schema;
mod self_test;

use std::path::Path;
use std::process::Command;

use listing::Listing;

use crate::support::*;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// Gives `breaks` each release's recording of this name, and fails if it finds any.
#[track_caller]
fn assert_kept(file: &str, breaks: impl Fn(&str) -> Vec<String>) {
    let entries = Path::new(ROOT).join("tests/releases").read_dir().unwrap();
    let releases: Vec<_> =
        entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_dir()).collect();
    assert!(!releases.is_empty(), "no release is recorded");
    for recording in releases.iter().map(|release| release.join(file)) {
        let found = breaks(&std::fs::read_to_string(&recording).unwrap());
        assert!(found.is_empty(), "{} is not kept:\n{}", recording.display(), found.join("\n"));
    }
}

#[test]
fn every_released_command_and_flag_is_kept() {
    let today = commands::of_program(env!("CARGO_BIN_EXE_cutover"));
    assert_kept("commands.txt", |recorded| Listing::parse(recorded).breaks(&today));
}

#[test]
fn every_released_route_and_field_is_kept() {
    let today = Cutover::bare(&[]).api("openapi.json");
    assert_kept("openapi.json", |recorded| {
        openapi::breaks(&serde_json::from_str(recorded).unwrap(), &today)
    });
}

#[test]
fn every_released_pipeline_key_is_kept() {
    let today = output(Command::new(env!("CARGO_BIN_EXE_cutover")).args(["pipeline", "schema"]));
    let today = serde_json::from_str(&today).unwrap();
    assert_kept("pipeline.json", |recorded| {
        schema::input_breaks(&serde_json::from_str(recorded).unwrap(), &today)
    });
}

#[test]
fn every_released_library_item_is_kept() {
    let json = output(Command::new(format!("{ROOT}/scripts/library-json")).current_dir(ROOT));
    let json = serde_json::from_str(&json).unwrap();
    assert_kept("library.txt", |recorded| {
        let released = Listing::parse(recorded);
        released.breaks(&library::list(&json, &released))
    });
}
