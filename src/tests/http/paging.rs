//! Lists that come in pages.

use super::support::*;

fn names(page: &Value) -> Vec<&str> {
    page["items"].as_array().unwrap().iter().map(|app| app["name"].as_str().unwrap()).collect()
}

#[test]
fn lists_come_in_pages_newest_first() {
    let cutover = Cutover::start();
    for name in ["one", "two", "three"] {
        cutover.app(name, "");
    }
    let first = cutover.json("app list --limit 2");
    assert_eq!(names(&first), ["three", "two"]);

    let second = cutover.json(&format!("app list --cursor {}", first["next_cursor"]));
    assert_eq!(names(&second), ["one"]);
    assert_eq!(second["total"], 3);
    assert_eq!(second["next_cursor"], Value::Null);
}
