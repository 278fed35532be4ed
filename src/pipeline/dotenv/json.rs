//! Reads variables from a JSON object, or a list of `{"name": …, "value": …}` or `"NAME=value"`.

use serde_json::Value;

use super::{Reader, check_name};

/// Whether `source` starts like JSON. An INI section such as `[Service]` does not.
pub fn is_json(source: &str) -> bool {
    let start = source.trim_start();
    let is_list = |rest: &str| rest.trim_start().starts_with(['{', '"', ']']);
    start.starts_with('{') || start.strip_prefix('[').is_some_and(is_list)
}

/// Adds every variable in `source` to `reader`.
pub fn read(source: &str, reader: &mut Reader) -> Result<(), String> {
    let entries = match serde_json::from_str(source) {
        Ok(Value::Object(fields)) => fields.into_iter().collect(),
        Ok(Value::Array(items)) => items
            .iter()
            .map(list_item)
            .collect::<Option<Vec<_>>>()
            .ok_or("line 1: each item of the list needs a \"name\" and a \"value\"")?,
        Ok(_) => Vec::new(),
        Err(error) => {
            return Err(format!("line {}: the JSON cannot be read: {error}", error.line()));
        }
    };
    // The parsed JSON has no line numbers, so each name is searched for in the text.
    let mut rest = source;
    for (name, value) in entries {
        let from_name = &rest[rest.find(&format!("\"{name}")).unwrap_or(0)..];
        reader.advance(rest, from_name);
        rest = from_name;
        set(reader, &name, value).map_err(|error| reader.at_line(&error))?;
    }
    Ok(())
}

/// Reads the name and value of one item of a list.
fn list_item(item: &Value) -> Option<(String, Value)> {
    if let Some(assignment) = item.as_str() {
        return assignment.split_once('=').map(|(name, value)| (name.into(), value.into()));
    }
    let name = item.get("name").or(item.get("key"))?.as_str()?;
    Some((name.into(), item.get("value")?.clone()))
}

fn set(reader: &mut Reader, name: &str, value: Value) -> Result<(), String> {
    check_name(name)?;
    match value {
        Value::String(text) => reader.set(name, text),
        Value::Null => {
            reader.warn(&format!("{name} has no value, and is left out"));
            Ok(())
        }
        // A fraction would lose its trailing zeros, as in version 1.10.
        Value::Bool(_) | Value::Number(_) if !value.is_f64() => reader.set(name, value.to_string()),
        _ => Err(format!("the value of {name} is not text: put it in double quotes")),
    }
}
