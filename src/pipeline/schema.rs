//! The JSON Schema of a pipeline file, generated from its types.

use std::sync::LazyLock;

use schemars::Schema;
use schemars::generate::SchemaSettings;
use schemars::transform::{RecursiveTransform, Transform};
use serde_json::{Value, json};

use super::spec::File;

/// The schema that files are validated against. It gives each value exactly one type.
pub static STRICT_SCHEMA: LazyLock<Schema> = LazyLock::new(|| {
    let settings = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true);
    settings.into_generator().into_root_schema_for::<File>()
});

/// The schema for editors. It also allows the values that Cutover converts, such as a quoted number
/// or a single item in place of a list.
pub fn json_schema() -> Value {
    let mut schema = STRICT_SCHEMA.clone();
    RecursiveTransform(loosen).transform(&mut schema);
    schema.into()
}

/// Lists the types that `schema` allows, other than `null`.
pub fn types(schema: &Value) -> impl Iterator<Item = &str> {
    let listed =
        schema["type"].as_array().map_or(std::slice::from_ref(&schema["type"]), Vec::as_slice);
    listed.iter().filter_map(Value::as_str).filter(|name| *name != "null")
}

/// Adapts one subschema for editors: removes its default, rejects unknown keys other than `x-…`,
/// and widens its type.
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
