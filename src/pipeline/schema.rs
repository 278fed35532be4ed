//! The JSON Schema of a pipeline file, made from its types.

use std::sync::LazyLock;

use schemars::Schema;
use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, Transform};
use serde_json::{Value, json};

use super::spec::File;

/// The schema that files are checked against.
pub static STRICT: LazyLock<Schema> = LazyLock::new(|| {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    settings.into_generator().into_root_schema_for::<File>()
});

/// The schema for editors. It also accepts the looser spellings that Cutover accepts.
pub fn json_schema() -> Value {
    let mut schema = STRICT.clone();
    RecursiveTransform(loosen).transform(&mut schema);
    schema.into()
}

/// A schema's types, other than `null`.
pub fn types(schema: &Value) -> impl Iterator<Item = &str> {
    let listed =
        schema["type"].as_array().map_or(std::slice::from_ref(&schema["type"]), Vec::as_slice);
    listed.iter().filter_map(Value::as_str).filter(|name| *name != "null")
}

fn loosen(schema: &mut Schema) {
    schema.remove("default");
    if schema.get("properties").is_some() {
        schema.insert("patternProperties".into(), json!({"^x-": {}}));
        schema.insert("additionalProperties".into(), false.into());
    }
    let loose = match types(schema.as_value()).next() {
        Some("integer") => json!(["integer", "string"]),
        Some("number") => json!(["number", "string"]),
        Some("array") => json!(["array", "string"]),
        Some("string") => json!(["string", "number", "boolean"]),
        _ => return,
    };
    schema.insert("type".into(), loose);
}
