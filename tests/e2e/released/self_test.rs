//! The comparers themselves: each kind of removal and change is noticed, and no addition is.

use std::process::Command;

use clap::{Arg, ArgAction};

use super::listing::Listing;
use super::{commands, library, openapi, schema};
use crate::support::*;

/// An empty `expected` means that nothing may be found.
#[track_caller]
fn assert_finds(found: Vec<String>, expected: &str) {
    if expected.is_empty() {
        assert_eq!(found, [""; 0]);
    } else {
        assert_has(found.join("\n"), expected);
    }
}

fn list_commands(program: clap::Command) -> Listing {
    let mut zsh = Vec::new();
    clap_complete::generate(clap_complete::Shell::Zsh, &mut program.clone(), "cutover", &mut zsh);
    let help = |path: &[&str]| {
        let line = [&["cutover"], path, &["--help"]].concat();
        program.clone().try_get_matches_from(line).unwrap_err().to_string()
    };
    commands::list(&help, &text(&zsh))
}

#[test]
fn changes_to_commands_and_flags_are_noticed() {
    type Edit = fn(clap::Command) -> clap::Command;
    fn flag(name: &'static str) -> Arg {
        Arg::new(name).long(name).help("What it does")
    }
    let program = |edit: Edit| {
        let add = clap::Command::new("add").visible_alias("new").args([
            Arg::new("name").required(true),
            Arg::new("folder"),
            flag("force").short('f').action(ArgAction::SetTrue),
            flag("port").env("APP_PORT").default_value("80").visible_alias("listen"),
            flag("tls").value_parser(["auto", "off"]),
            flag("domain").action(ArgAction::Append),
        ]);
        let app = clap::Command::new("app").subcommand(edit(add));
        list_commands(clap::Command::new("cutover").arg(flag("data").global(true)).subcommand(app))
    };
    let cases: [(Edit, &str); 24] = [
        (
            |add| {
                add.about("Reworded")
                    .mut_arg("port", |arg| arg.long_help("Other\n\nwords").value_name("N"))
            },
            "",
        ),
        (|add| add.arg(flag("more").conflicts_with("force")).arg(Arg::new("third")), ""),
        (|add| add.mut_arg("force", |arg| arg.conflicts_with("more")).arg(flag("more")), ""),
        (|add| add.mut_arg("tls", |arg| arg.value_parser(["auto", "off", "internal"])), ""),
        (|add| add.mut_arg("domain", |arg| arg.long("host").visible_alias("domain")), ""),
        (|add| add.name("create").visible_alias("add"), ""),
        (|add| add.mut_args(|arg| arg.required(false)), ""),
        (|add| add.name("create"), "cutover app add: removed"),
        (|add| add.visible_alias(None), "cutover app new: removed"),
        (|add| add.mut_arg("domain", |arg| arg.long("host")), "add --domain: removed"),
        (|add| add.mut_arg("force", |arg| arg.short('F')), "add -f: removed"),
        (|add| add.mut_arg("port", |arg| arg.visible_alias(None)), "add --listen: removed"),
        (|add| add.mut_arg("port", |arg| arg.env("PORT")), "--port: no longer reads APP_PORT"),
        (|add| add.mut_arg("port", |arg| arg.default_value("81")), "no longer defaults to 80"),
        (|add| add.mut_arg("port", |arg| arg.value_parser(["80"])), "--port: now requires one of"),
        (
            |add| add.mut_arg("force", |arg| arg.action(ArgAction::Set)),
            "no longer works with no value",
        ),
        (
            |add| add.mut_arg("domain", |arg| arg.action(ArgAction::SetTrue)),
            "no longer takes a value",
        ),
        (
            |add| add.mut_arg("domain", |arg| arg.action(ArgAction::Set)),
            "--domain: no longer repeats",
        ),
        (|add| add.mut_arg("tls", |arg| arg.value_parser(["auto"])), "no longer accepts off"),
        (
            |add| add.mut_arg("tls", |arg| arg.conflicts_with("force")),
            "now requires the absence of --force",
        ),
        (|add| add.arg(flag("repo").required(true)), "add: now requires --repo"),
        (
            |add| add.mut_args(|arg| if arg.is_positional() { arg.required(true) } else { arg }),
            "add: now requires argument 2",
        ),
        (|add| add.mut_arg("folder", |arg| arg.long("folder")), "add argument 2: removed"),
        (|add| add.mut_arg("name", |arg| arg.required(false)), "<name>: now requires position 2"),
    ];
    let released = Listing::parse(&program(|add| add).to_string());
    assert!(released.has("* --data") && !released.has("cutover app add --data"));
    for (edit, expected) in cases {
        assert_finds(released.breaks(&program(edit)), expected);
    }
}

const LIBRARY: &str = "
mod inner {
    pub struct Context { pub name: String, secret: u8 }
    impl Context { pub fn say(&self, text: &str) -> Option<u32> { None } }
    #[derive(Clone)] pub struct Migration { pub up: &'static str }
    pub enum Answer { Passed(String), Failed }
    #[non_exhaustive] pub enum Outcome { Done, Skipped }
    pub trait Stage: Send { fn run(&self, context: &Context); fn undo(&self) {} }
}
pub use inner::{Context as StageContext, Migration, Answer, Outcome, Stage};";

fn list_library(source: &str, released: &Listing) -> Listing {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("sample.rs"), source).unwrap();
    let options = "sample.rs --edition 2024 -o . -Z unstable-options --output-format json --document-hidden-items";
    output(
        Command::new("rustdoc")
            .args(options.split(' '))
            .env("RUSTC_BOOTSTRAP", "1")
            .current_dir(&dir),
    );
    let json = std::fs::read(dir.path().join("sample.json")).unwrap();
    library::list(&serde_json::from_slice(&json).unwrap(), released)
}

#[test]
fn changes_to_a_library_are_noticed() {
    let released = Listing::parse(&list_library(LIBRARY, &Listing::default()).to_string());
    let breaks = |edits: &[(&str, &str)]| {
        let source = edits.iter().fold(LIBRARY.to_owned(), |source, (old, new)| {
            assert_has(&source, old);
            source.replace(old, new)
        });
        released.breaks(&list_library(&source, &released))
    };
    let harmless = [
        ("inner", "moved"),
        ("Context", "Scope"),
        ("Scope as StageScope", "Scope as StageContext, Scope"),
        ("secret: u8", "pub more: bool, other: u64"),
        ("text: &str", "words: &str"),
        ("Done,", "Done, Later,"),
        ("fn undo", "fn tidy(&self) {} fn undo"),
        ("Answer", "Verdict"),
        ("pub use", "pub type Answer = Verdict; pub fn more() {} pub use"),
    ];
    assert_finds(breaks(&harmless), "");

    // Each edit is to another item or property, so one run of rustdoc shows them all.
    let rounds: [&[(&str, &str, &str)]; 2] = [
        &[
            (
                "text: &str",
                "text: String",
                "StageContext::say: no longer is fn(self: &StageContext, &str) -> Option<u32>",
            ),
            ("pub name", "name", "StageContext.name: removed"),
            ("secret: u8", "secret: std::rc::Rc<u8>", "StageContext: no longer implements Send"),
            ("#[derive(Clone)]", "", "Migration: no longer implements Clone"),
            (
                "pub up:",
                "pub down: u8, pub up:",
                "Migration: no longer is built and matched as Self{ up }",
            ),
            ("Passed(String)", "Passed(u8)", "Answer::Passed.0: no longer is String"),
            ("Failed", "Failed, Unknown", "Answer: now requires a match arm for Unknown"),
            (", Skipped", "", "Outcome::Skipped: removed"),
            (
                "fn undo(&self) {}",
                "fn undo(&self);",
                "Stage: now requires an implementation of undo",
            ),
            (
                "fn run",
                "#[doc(hidden)] fn plan(&self); fn run",
                "Stage: now requires an implementation of plan",
            ),
            (": Send", ": Send + Sync", "Stage: now requires Sync"),
        ],
        &[
            ("pub fn say", "pub(crate) fn say", "StageContext::say: removed"),
            ("&'static str", "String", "Migration.up: no longer is &'static str"),
            (
                "pub enum Answer",
                "#[non_exhaustive] pub enum Answer",
                "Answer: no longer is matched with no wildcard",
            ),
            (" Outcome, Stage", " Stage", "Outcome: removed"),
            ("fn undo(&self) {}", "fn make<T>(&self) {}", "Stage::undo: removed"),
            ("context: &Context)", "context: &Context) -> bool", "Stage::run: no longer is fn("),
            (": Send", "", "Stage: no longer works with dyn"),
        ],
    ];
    for round in rounds {
        let found = breaks(&round.iter().map(|(old, new, _)| (*old, *new)).collect::<Vec<_>>());
        round.iter().for_each(|(.., expected)| assert_finds(found.clone(), expected));
    }
}

/// Sets what is at a JSON pointer, or with `Null` removes it.
fn edited(document: &Value, pointer: &str, value: Value) -> Value {
    let mut document = document.clone();
    let (parent, key) = pointer.rsplit_once('/').unwrap();
    let parent = document.pointer_mut(parent).unwrap().as_object_mut().unwrap();
    let key = key.replace("~1", "/");
    if value.is_null() {
        parent.remove(&key).unwrap();
    } else {
        parent.insert(key, value);
    }
    document
}

#[test]
fn changes_to_the_pipeline_schema_are_noticed() {
    let released: Value =
        serde_json::from_str(include_str!("../../releases/493b3ce/pipeline.json")).unwrap();
    let command = &released["properties"]["service"]["properties"]["command"];
    let exec =
        json!({"type": "object", "properties": {"exec": {"type": "array"}}, "required": ["exec"]});
    let cases = [
        ("properties/web", json!({"type": "boolean"}), ""),
        ("properties/command", json!({"anyOf": [exec, command]}), ""),
        ("properties/command", json!({"oneOf": [command, exec]}), ""),
        ("properties/command/description", json!("Reworded"), ""),
        ("properties/runtime/enum", json!(["container", "systemd", "swarm", "vm"]), ""),
        ("properties/replicas/maximum", json!(64), ""),
        ("properties/replicas/format", json!("uint32"), ""),
        ("properties/workers/additionalProperties/required", Value::Null, ""),
        ("properties/drain", Value::Null, "/service/drain: removed"),
        ("properties/health/properties/path", Value::Null, "/service/health/path: removed"),
        ("patternProperties", Value::Null, "/service/^x-: removed"),
        (
            "properties/command",
            json!({"anyOf": [exec]}),
            "/service/command: no longer allows any array",
        ),
        (
            "properties/command/type",
            json!("array"),
            "/service/command: no longer allows any string",
        ),
        ("properties/command/items", json!({"type": "string"}), "no longer allows any number"),
        ("properties/command/minItems", json!(2), "minItems was 1, and is 2"),
        ("properties/runtime/enum", json!(["container", "swarm"]), "no longer allows \"systemd\""),
        (
            "properties/strategy/enum",
            json!(["rolling"]),
            "/service/strategy: no longer allows any string",
        ),
        ("properties/replicas/maximum", json!(16), "maximum was 32, and is 16"),
        ("properties/drain/format", json!("size"), "format was \"period\""),
        ("properties/drain/pattern", json!("s$"), "pattern was null"),
        (
            "properties/volumes/additionalProperties",
            json!(false),
            "/service/volumes/additionalProperties: no longer allows",
        ),
        ("required", json!(["port"]), "/service/port: is now required"),
    ];
    for (pointer, value, expected) in cases {
        let today = edited(&released, &format!("/properties/service/{pointer}"), value);
        assert_finds(schema::input_breaks(&released, &today), expected);
    }
}

#[test]
fn a_recursive_schema_is_compared_to_its_end() {
    let tree = |kind: &str| json!({"properties": {"next": {"$ref": "#"}, "value": {"type": kind}}});
    assert_finds(schema::input_breaks(&tree("integer"), &tree("number")), "");
    assert_finds(
        schema::input_breaks(&tree("number"), &tree("integer")),
        "/value: no longer allows any number",
    );
}

#[test]
fn changes_to_the_api_are_noticed() {
    let recorded = include_str!("../../releases/493b3ce/openapi.json");
    let mut released: Value = serde_json::from_str(recorded).unwrap();
    let renamed = recorded
        .replace("schemas/Deploy\"", "schemas/Order\"")
        .replace("\"Deploy\": {", "\"Order\": {");
    assert_ne!(renamed, recorded);
    let renamed = serde_json::from_str(&renamed).unwrap();
    // Three routes are enough, and quicker.
    released["paths"].as_object_mut().unwrap().retain(|path, _| {
        ["deploy", "stop", "runs"].iter().any(|end| path.ends_with(&format!("{{app}}/{end}")))
    });
    assert_finds(openapi::breaks(&released, &renamed), "");

    let route = |rest: &str| format!("/paths/~1api~1v1~1apps~1{{app}}~1{rest}");
    let schema = |rest: &str| format!("/components/schemas/{rest}");
    let body = |required: &[&str]| {
        let schema = json!({"type": "object", "properties": {"now": {"type": "boolean"}}, "required": required});
        json!({"content": {"application/json": {"schema": schema}}})
    };
    let app = json!({"name": "app", "in": "path", "required": true, "schema": {"type": "string"}});
    let query = |required: bool| json!([app, {"name": "at", "in": "query", "required": required}]);
    let cases = [
        (route("deploy/post/summary"), json!("Reworded"), ""),
        (route("deploy/post/parameters"), query(false), ""),
        (route("stop/post/requestBody"), body(&[]), ""),
        (schema("Deploy/properties/more"), json!({"type": "string"}), ""),
        (schema("StageRecord/properties/more"), json!({"type": "string"}), ""),
        (schema("RunRequest/required"), json!(["fork"]), ""),
        (route("deploy"), Value::Null, "POST /api/v1/apps/{app}/deploy: removed"),
        (route("deploy/post/x-role"), json!("admin"), "x-role was \"deployer\""),
        (route("deploy/post/x-operator-only"), json!(true), "x-operator-only was false"),
        (route("deploy/post/parameters"), query(true), "parameter at: is now required"),
        (route("runs/get/parameters"), json!([app]), "parameter cursor: removed"),
        (route("deploy/post/requestBody"), Value::Null, "request: is no longer application/json"),
        (route("stop/post/requestBody"), body(&["now"]), "request/now: is now required"),
        (route("runs/get/responses/200"), Value::Null, "response 200: removed"),
        (schema("Deploy/properties/notes"), Value::Null, "request/notes: removed"),
        (schema("Deploy/required"), json!(["notes"]), "request/notes: is now required"),
        (
            schema("RunRequest/properties/fork/type"),
            json!("string"),
            "/request/fork: no longer allows any boolean",
        ),
        (schema("Run/properties/reason"), Value::Null, "/reason: removed"),
        (schema("Run/required"), json!([]), "/state: is no longer always there"),
        (schema("RunState/enum"), json!(["pending"]), "no longer allows \"running\""),
        ("/components/securitySchemes/token/scheme".into(), json!("basic"), "token: changed"),
    ];
    for (pointer, value, expected) in cases {
        assert_finds(openapi::breaks(&released, &edited(&released, &pointer, value)), expected);
    }
}
