//! Checks a YAML tree against the schema, and turns it into the JSON that the types read.
//!
//! A value that is wrong is reported and left out, so that later phases see the rest.

use serde_json::{Map, Value as Json};

use super::diagnostics::Diagnostic;
use super::schema::{STRICT, types};
use super::yaml::{Node, Value};
use crate::model::{KeepWarm, Patterns, Period, Size, names};

pub fn conform(root: &Node, found: &mut Vec<Diagnostic>) -> Json {
    let json = Shaper { found }.value("the file", root, STRICT.as_value());
    json.unwrap_or_else(|| Json::Object(Map::new()))
}

struct Shaper<'a> {
    found: &'a mut Vec<Diagnostic>,
}

impl Shaper<'_> {
    fn value(&mut self, name: &str, node: &Node, schema: &Json) -> Option<Json> {
        if let Some(choices) = schema["anyOf"].as_array() {
            let may_be_false = choices.iter().any(|choice| choice["const"] == false);
            return match &node.value {
                Value::Scalar { text, .. } if may_be_false && boolean(text) == Some(false) => {
                    Some(false.into())
                }
                _ => {
                    let by_keys = choices.iter().find(|choice| has_required_keys(node, choice));
                    self.value(name, node, by_keys.or(choices.first())?)
                }
            };
        }
        let wanted = types(schema).next().unwrap_or("string");
        let shaped = match (wanted, &node.value) {
            ("object", Value::Map(_) | Value::Scalar { null: true, .. }) => {
                return self.object(name, node, schema);
            }
            ("object", _) => Err(not_a_map(name, schema)),
            ("array", Value::List(items)) => return self.array(name, node, items, schema),
            ("array", Value::Scalar { .. }) => {
                return self.array(name, node, std::slice::from_ref(node), schema);
            }
            (_, Value::Scalar { text, .. }) => scalar(name, text, wanted, schema),
            _ => Err(Diagnostic::error(format!("`{name}` takes text here, not a list or a map"))
                .help("quote text that holds `: ` or starts with `[` or `{`")),
        };
        shaped.map_err(|mistake| self.found.push(mistake.at(node.span.clone()))).ok()
    }

    fn array(&mut self, name: &str, node: &Node, items: &[Node], schema: &Json) -> Option<Json> {
        if items.is_empty() && schema["minItems"] == 1 {
            self.found.push(Diagnostic::error(format!("`{name}` is empty")).at(node.span.clone()));
        }
        Some(items.iter().filter_map(|item| self.value(name, item, &schema["items"])).collect())
    }

    fn object(&mut self, name: &str, node: &Node, schema: &Json) -> Option<Json> {
        let mut object = Map::new();
        let entries = if let Value::Map(entries) = &node.value { Some(entries) } else { None };
        for (key, (place, child)) in entries.into_iter().flatten() {
            let inner = match schema["properties"].as_object() {
                // Keys that start with `x-` are there to hold anchors.
                Some(_) if key.starts_with("x-") => continue,
                Some(known) => match known.get(key) {
                    Some(_) if matches!(child.value, Value::Scalar { null: true, .. }) => continue,
                    Some(inner) => Ok(inner),
                    None => Err(Diagnostic::error(format!("unknown key `{key}`"))
                        .suggest(key, known.keys().map(String::as_str))),
                },
                None => formatted(key, &schema["propertyNames"])
                    .map(|()| &schema["additionalProperties"]),
            };
            match inner {
                Ok(inner) => {
                    object.extend(self.value(key, child, inner).map(|json| (key.clone(), json)))
                }
                Err(mistake) => self.found.push(mistake.at(place.clone())),
            }
        }
        let mut required =
            schema["required"].as_array().into_iter().flatten().filter_map(Json::as_str);
        let Some(missing) = required.find(|key| !object.contains_key(*key)) else {
            return Some(object.into());
        };
        let mistake = Diagnostic::error(format!("`{name}` needs a valid `{missing}`"));
        self.found.push(mistake.at(node.span.clone()));
        None
    }
}

/// Whether the node is a map with a key that marks it as of this schema, as `exec` marks a command.
fn has_required_keys(node: &Node, schema: &Json) -> bool {
    let Value::Map(entries) = &node.value else { return false };
    let mut required = schema["required"].as_array().into_iter().flatten().filter_map(Json::as_str);
    required.any(|key| entries.contains_key(key))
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

fn boolean(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Some(true),
        "false" | "no" | "off" => Some(false),
        _ => None,
    }
}

fn scalar(name: &str, text: &str, wanted: &str, schema: &Json) -> Result<Json, Diagnostic> {
    let must_be = |what: &str| Diagnostic::error(format!("`{name}` must be {what}, not `{text}`"));
    match wanted {
        "boolean" => boolean(text).map(Json::from).ok_or_else(|| must_be("true or false")),
        "integer" => {
            let least = schema["minimum"].as_u64().unwrap_or(0);
            let most = schema["maximum"].as_u64().unwrap_or(u32::MAX.into());
            let number = text.trim().parse().ok().filter(|number| (least..=most).contains(number));
            number
                .map(Json::from)
                .ok_or_else(|| must_be(&format!("a whole number from {least} to {most}")))
        }
        "number" => {
            let (least, most) = (
                schema["minimum"].as_f64().unwrap_or(0.0),
                schema["maximum"].as_f64().unwrap_or(f64::MAX),
            );
            let number = text.trim().parse().ok().filter(|number| (least..=most).contains(number));
            number
                .map(Json::from)
                .ok_or_else(|| must_be(&format!("a number from {least} to {most}")))
        }
        _ => {
            let words = choices(schema);
            if !words.is_empty() && !words.contains(&text) {
                return Err(
                    Diagnostic::error(format!("unknown {name} `{text}`")).suggest(text, words)
                );
            }
            names::value(name, text).map_err(Diagnostic::error)?;
            formatted(text, schema).map(|()| text.into())
        }
    }
}

/// The words that a schema allows; none if it allows any text.
fn choices(schema: &Json) -> Vec<&str> {
    let listed = |key: &str| schema[key].as_array().into_iter().flatten();
    let own = listed("enum").chain([&schema["const"]]).filter_map(Json::as_str);
    own.chain(listed("oneOf").flat_map(choices)).collect()
}

fn formatted(text: &str, schema: &Json) -> Result<(), Diagnostic> {
    match schema["format"].as_str() {
        Some("period") => text.parse::<Period>().map(drop),
        Some("glob") => Patterns::compile(text).map(drop),
        Some("name") => names::stage(text),
        Some("word") => names::word(text),
        Some("absolute-path") => names::absolute_path(text),
        Some("size") => Size::try_from(text.to_owned()).map(drop),
        Some("keep-warm") => KeepWarm::try_from(text.to_owned()).map(drop),
        Some("variable") => names::variable(text),
        Some("image") => names::image(text),
        Some("url-path") => names::url_path(text),
        Some("folder") if text.starts_with('~') => {
            Err(format!("write `{text}` in full, with no `~`"))
        }
        Some("folder") => names::inner_path(text.strip_prefix('/').unwrap_or(text)),
        _ => Ok(()),
    }
    .map_err(Diagnostic::error)
}
