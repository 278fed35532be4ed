//! Validates a YAML tree against the schema, and converts it to JSON that `spec`'s types can read.
//!
//! An invalid value is reported and left out, so that later phases can check the rest of the file.

use serde_json::{Map, Value as Json};

use super::diagnostics::Diagnostic;
use super::schema::{STRICT_SCHEMA, types};
use super::yaml::{Node, Value};
use crate::model::{KeepWarm, Patterns, Period, Size, names};

/// Converts the valid parts of a file to JSON, and adds an error to `diagnostics` for each other.
pub fn to_json(root: &Node, diagnostics: &mut Vec<Diagnostic>) -> Json {
    let json = Validator { diagnostics }.value("the file", root, STRICT_SCHEMA.as_value());
    json.unwrap_or_else(|| Json::Object(Map::new()))
}

/// Walks the tree and the schema together. Each method takes the `name` that messages use for the
/// node, and returns `None` if the node is invalid.
struct Validator<'a> {
    diagnostics: &'a mut Vec<Diagnostic>,
}

impl Validator<'_> {
    fn value(&mut self, name: &str, node: &Node, schema: &Json) -> Option<Json> {
        if let Some(alternatives) = schema["anyOf"].as_array() {
            return self.any_of(name, node, alternatives);
        }
        let expected_type = types(schema).next().unwrap_or("string");
        let converted = match (expected_type, &node.value) {
            ("object", Value::Map(_) | Value::Scalar { null: true, .. }) => {
                return self.object(name, node, schema);
            }
            ("object", _) => Err(not_a_map(name, schema)),
            ("array", Value::List(items)) => return self.array(name, node, items, schema),
            ("array", Value::Scalar { .. }) => {
                return self.array(name, node, std::slice::from_ref(node), schema);
            }
            (_, Value::Scalar { text, .. }) => scalar(name, text, expected_type, schema),
            _ => Err(Diagnostic::error(format!("`{name}` takes text here, not a list or a map"))
                .help("quote text that contains `: ` or starts with `[` or `{`")),
        };
        match converted {
            Ok(json) => Some(json),
            Err(error) => {
                self.diagnostics.push(error.at(node.span.clone()));
                None
            }
        }
    }

    /// Accepts `false` if that is an alternative. Otherwise validates the node against the
    /// alternative that its keys select, or else against the first one.
    fn any_of(&mut self, name: &str, node: &Node, alternatives: &[Json]) -> Option<Json> {
        if let Value::Scalar { text, .. } = &node.value
            && parse_bool(text) == Some(false)
            && alternatives.iter().any(|alternative| alternative["const"] == false)
        {
            return Some(false.into());
        }
        let by_keys = alternatives.iter().find(|alternative| has_required_key(node, alternative));
        self.value(name, node, by_keys.or(alternatives.first())?)
    }

    fn array(&mut self, name: &str, node: &Node, items: &[Node], schema: &Json) -> Option<Json> {
        if items.is_empty() && schema["minItems"] == 1 {
            let error = Diagnostic::error(format!("`{name}` is empty"));
            self.diagnostics.push(error.at(node.span.clone()));
        }
        Some(items.iter().filter_map(|item| self.value(name, item, &schema["items"])).collect())
    }

    fn object(&mut self, name: &str, node: &Node, schema: &Json) -> Option<Json> {
        let mut object = Map::new();
        if let Value::Map(entries) = &node.value {
            for (key, (key_span, child)) in entries {
                match entry_schema(key, child, schema) {
                    Ok(Some(child_schema)) => {
                        if let Some(json) = self.value(key, child, child_schema) {
                            object.insert(key.clone(), json);
                        }
                    }
                    Ok(None) => {}
                    Err(error) => self.diagnostics.push(error.at(key_span.clone())),
                }
            }
        }
        let Some(missing) = required_keys(schema).find(|key| !object.contains_key(*key)) else {
            return Some(object.into());
        };
        let error = Diagnostic::error(format!("`{name}` needs a valid `{missing}`"));
        self.diagnostics.push(error.at(node.span.clone()));
        None
    }
}

/// Validates a key of a map, and finds the schema for its value. Returns `None` for an entry that
/// is to be ignored.
fn entry_schema<'s>(
    key: &str,
    value: &Node,
    map_schema: &'s Json,
) -> Result<Option<&'s Json>, Diagnostic> {
    let Some(properties) = map_schema["properties"].as_object() else {
        check_format(key, &map_schema["propertyNames"]).map_err(Diagnostic::error)?;
        return Ok(Some(&map_schema["additionalProperties"]));
    };
    // Keys that start with `x-` exist only to define anchors.
    if key.starts_with("x-") {
        return Ok(None);
    }
    match properties.get(key) {
        Some(_) if matches!(value.value, Value::Scalar { null: true, .. }) => Ok(None),
        Some(schema) => Ok(Some(schema)),
        None => Err(Diagnostic::error(format!("unknown key `{key}`"))
            .suggest(key, properties.keys().map(String::as_str))),
    }
}

fn required_keys(schema: &Json) -> impl Iterator<Item = &str> {
    schema["required"].as_array().into_iter().flatten().filter_map(Json::as_str)
}

/// Whether the node is a map with a key that `schema` requires, such as a command's `exec`.
fn has_required_key(node: &Node, schema: &Json) -> bool {
    let Value::Map(entries) = &node.value else { return false };
    required_keys(schema).any(|key| entries.contains_key(key))
}

fn not_a_map(name: &str, schema: &Json) -> Diagnostic {
    let help = match schema["properties"].as_object() {
        Some(known) => {
            format!("its keys are: {}", known.keys().cloned().collect::<Vec<_>>().join(", "))
        }
        None => "write one `NAME: value` on each line".into(),
    };
    Diagnostic::error(format!("expected keys and values for {name}")).help(help)
}

fn parse_bool(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Some(true),
        "false" | "no" | "off" => Some(false),
        _ => None,
    }
}

/// Converts a scalar's text to the JSON type `expected_type`, and validates it.
fn scalar(name: &str, text: &str, expected_type: &str, schema: &Json) -> Result<Json, Diagnostic> {
    let must_be = |what: &str| Diagnostic::error(format!("`{name}` must be {what}, not `{text}`"));
    match expected_type {
        "boolean" => parse_bool(text).map(Json::from).ok_or_else(|| must_be("true or false")),
        "integer" => {
            let min = schema["minimum"].as_u64().unwrap_or(0);
            let max = schema["maximum"].as_u64().unwrap_or(u32::MAX.into());
            match text.trim().parse::<u64>() {
                Ok(number) if (min..=max).contains(&number) => Ok(number.into()),
                _ => Err(must_be(&format!("a whole number from {min} to {max}"))),
            }
        }
        "number" => {
            let min = schema["minimum"].as_f64().unwrap_or(0.0);
            let max = schema["maximum"].as_f64().unwrap_or(f64::MAX);
            match text.trim().parse::<f64>() {
                Ok(number) if (min..=max).contains(&number) => Ok(number.into()),
                _ => Err(must_be(&format!("a number from {min} to {max}"))),
            }
        }
        _ => {
            let allowed = allowed_values(schema);
            if !allowed.is_empty() && !allowed.contains(&text) {
                let error = Diagnostic::error(format!("unknown {name} `{text}`"));
                return Err(error.suggest(text, allowed));
            }
            names::value(name, text).map_err(Diagnostic::error)?;
            check_format(text, schema).map_err(Diagnostic::error)?;
            Ok(text.into())
        }
    }
}

/// Lists the strings that an enum's schema allows. The list is empty if any text is allowed.
fn allowed_values(schema: &Json) -> Vec<&str> {
    let listed = |key: &str| schema[key].as_array().into_iter().flatten();
    let own = listed("enum").chain([&schema["const"]]).filter_map(Json::as_str);
    own.chain(listed("oneOf").flat_map(allowed_values)).collect()
}

/// Checks `text` against the schema's `format`, if it has one that Cutover defines.
fn check_format(text: &str, schema: &Json) -> Result<(), String> {
    match schema["format"].as_str() {
        Some("period") => {
            text.parse::<Period>()?;
        }
        Some("glob") => {
            Patterns::compile(text)?;
        }
        Some("size") => {
            Size::try_from(text.to_owned())?;
        }
        Some("keep-warm") => {
            KeepWarm::try_from(text.to_owned())?;
        }
        Some("name") => names::stage(text)?,
        Some("word") => names::word(text)?,
        Some("absolute-path") => names::absolute_path(text)?,
        Some("variable") => names::variable(text)?,
        Some("image") => names::image(text)?,
        Some("url-path") => names::url_path(text)?,
        Some("folder") if text.starts_with('~') => {
            return Err(format!("write `{text}` in full, with no `~`"));
        }
        Some("folder") => names::inner_path(text.strip_prefix('/').unwrap_or(text))?,
        _ => {}
    }
    Ok(())
}
