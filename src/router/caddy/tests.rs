//! Compares the generated configuration with `golden.json`, which the module's doc explains.

use serde_json::Value;

use super::routes::Routes;
use super::{config, managed};
use crate::model::{Caddy, Id, Server};
use crate::router::route::Route;
use crate::router::site::Site;

const MAX_COLUMNS: usize = 100;

/// The configuration that a new managed Caddy has after its first sync.
fn example_config() -> Value {
    let mut server = Server::for_tests(Id::generate(), "one");
    server.entity.id = Id::derived_from(&[0xab; 32]);
    server.caddy = Caddy::Container { image: "caddy".into(), dir: "/caddy".into() };
    server.first_port = 65530;
    let sites = ["shop 65530 auto shop.example.com", "blog 65532 off blog.example.com"]
        .map(Site::for_tests);

    let initial = managed::initial_config(&server, "unix//cutover/admin.sock");
    let before_read_test = Routes::by_reload(&server, &sites, vec![Route::default(); sites.len()]);
    let first = config::with_routes(&initial, &before_read_test).unwrap();
    config::with_routes(&first, &Routes::by_file(&server, &sites)).unwrap()
}

/// Formats JSON with each value on one line if it fits there, after its `label`.
fn format_json(label: &str, value: &Value, depth: usize) -> String {
    let indent = "  ".repeat(depth);
    let line = format!("{indent}{label}{value}");
    let item = |item| format_json("", item, depth + 1);
    let field = |(key, value)| format_json(&format!("\"{key}\": "), value, depth + 1);
    let (open, children, close): (_, Vec<_>, _) = match value {
        _ if line.len() < MAX_COLUMNS => return line,
        Value::Array(items) => ('[', items.iter().map(item).collect(), ']'),
        Value::Object(fields) => ('{', fields.iter().map(field).collect(), '}'),
        _ => return line,
    };
    format!("{indent}{label}{open}\n{}\n{indent}{close}", children.join(",\n"))
}

#[test]
fn the_generated_configuration_matches_the_golden_file() {
    let generated = format_json("", &example_config(), 0) + "\n";
    if generated != include_str!("golden.json") {
        let (_, path) = tempfile::NamedTempFile::with_suffix(".json").unwrap().keep().unwrap();
        std::fs::write(&path, generated).unwrap();
        panic!(
            "Caddy's configuration has changed, so an upgrade would reload every user's Caddy. If \
             that is intended, copy {} to src/router/caddy/golden.json",
            path.display()
        );
    }
}
