//! Compares two JSON Schemas: today's must allow all that the released one does, with every property.
//!
//! References are followed, so the names of definitions do not matter.

use std::cell::RefCell;

use serde_json::{Map, Value, json};

/// Keywords that allow and forbid nothing.
const PROSE: [&str; 9] = [
    "$schema",
    "$defs",
    "definitions",
    "$comment",
    "title",
    "description",
    "examples",
    "deprecated",
    "default",
];
const LOWER_BOUNDS: [&str; 5] =
    ["minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties"];
const UPPER_BOUNDS: [&str; 5] =
    ["maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties"];

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    /// The user writes it, so nothing more may be required.
    Input,
    /// The user reads it, so what was always there must still be.
    Output,
}

/// For two documents that are each one schema of what users write.
pub fn input_breaks(released: &Value, today: &Value) -> Vec<String> {
    Comparison::new(released, today, Direction::Input).breaks("", released, today)
}

pub struct Comparison<'a> {
    /// The documents that references point into.
    released: &'a Value,
    today: &'a Value,
    direction: Direction,
    /// The pairs that are being compared further up, so that a recursive schema ends.
    open: RefCell<Vec<(Value, Value)>>,
}

/// A schema with no reference or branch at its top, and at most one type and one value.
type Case = Map<String, Value>;

fn each(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn keyword<'a>(case: &'a Case, name: &str) -> &'a Value {
    case.get(name).unwrap_or(&Value::Null)
}

fn type_of(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}

/// What holds when both schemas do.
fn merged(mut case: Case, other: &Case) -> Case {
    for (name, value) in other {
        match (case.get_mut(name), value) {
            (Some(Value::Object(own)), Value::Object(more)) if name == "properties" => {
                own.extend(more.clone())
            }
            (Some(Value::Array(own)), Value::Array(more)) if name == "required" => {
                own.extend(more.clone())
            }
            _ => drop(case.insert(name.clone(), value.clone())),
        }
    }
    case
}

/// A value fits `schema` if it fits one of these.
fn cases(document: &Value, schema: &Value) -> Vec<Case> {
    let Some(mut own) = schema.as_object().cloned() else {
        return if schema == false { Vec::new() } else { vec![Case::new()] };
    };
    own.retain(|name, _| !PROSE.contains(&name.as_str()));
    let mut choices: Vec<Vec<Case>> = Vec::new();
    if let Some(Value::String(reference)) = own.remove("$ref") {
        let target = document.pointer(reference.trim_start_matches('#'));
        choices
            .push(cases(document, target.unwrap_or_else(|| panic!("{reference} leads nowhere"))));
    }
    for branches in ["anyOf", "oneOf"].into_iter().filter_map(|name| own.remove(name)) {
        choices.push(each(&branches).flat_map(|branch| cases(document, branch)).collect());
    }
    choices
        .extend(each(&own.remove("allOf").unwrap_or_default()).map(|part| cases(document, part)));
    let mut found = plain_cases(own);
    for choice in choices {
        let combine = |case: &Case| {
            choice.iter().map(|other| merged(other.clone(), case)).collect::<Vec<_>>()
        };
        found = found.iter().flat_map(combine).collect();
    }
    found
}

/// One case for each value that the schema lists, or else for each type.
fn plain_cases(mut schema: Case) -> Vec<Case> {
    let types = match schema.remove("type") {
        Some(Value::Array(types)) => types,
        one => one.into_iter().collect(),
    };
    let values = schema.remove("const").map(|value| json!([value])).or(schema.remove("enum"));
    let with = |more: Value| merged(schema.clone(), more.as_object().unwrap());
    match values {
        Some(values) => each(&values)
            .filter(|value| {
                types.is_empty() || types.iter().any(|kind| includes(kind, &json!(type_of(value))))
            })
            .map(|value| with(json!({"type": type_of(value), "const": value})))
            .collect(),
        None if types.is_empty() => vec![schema.clone()],
        None => types.iter().map(|kind| with(json!({"type": kind}))).collect(),
    }
}

fn includes(wider: &Value, kind: &Value) -> bool {
    wider.is_null() || wider == kind || (wider == "number" && kind == "integer")
}

/// Whether the keyword says anything about values of this type.
fn applies(name: &str, kind: &Value) -> bool {
    let types: &[&str] = match name {
        "minimum" | "maximum" | "exclusiveMinimum" | "exclusiveMaximum" => &["integer", "number"],
        "minLength" | "maxLength" | "pattern" => &["string"],
        "format" => &["string", "integer", "number"],
        "items" | "prefixItems" | "minItems" | "maxItems" | "uniqueItems" => &["array"],
        "required" => &["object"],
        _ if name.to_lowercase().contains("propert") => &["object"],
        _ => return true,
    };
    kind.as_str().is_none_or(|kind| types.contains(&kind))
}

/// As `uint32` is than `uint16`.
fn is_wider_format(today: &Value, released: &Value) -> bool {
    let parts = |format: &Value| {
        let (sign, bits) = format.as_str()?.split_once("int")?;
        Some((sign.to_owned(), bits.parse::<u8>().ok()?))
    };
    parts(today).zip(parts(released)).is_some_and(|(new, old)| new.0 == old.0 && new.1 >= old.1)
}

impl<'a> Comparison<'a> {
    pub fn new(released: &'a Value, today: &'a Value, direction: Direction) -> Self {
        Self { released, today, direction, open: RefCell::default() }
    }

    pub fn breaks(&self, place: &str, released: &Value, today: &Value) -> Vec<String> {
        let pair = (released.clone(), today.clone());
        if self.open.borrow().contains(&pair) {
            return Vec::new();
        }
        self.open.borrow_mut().push(pair);
        let mut found = Vec::new();
        let default = &released["default"];
        // An object's default grows with its properties, and each of those has its own.
        if self.direction == Direction::Input
            && !default.is_null()
            && !default.is_object()
            && *default != today["default"]
        {
            found.push(format!("{place}: the default was {default}, and is {}", today["default"]));
        }
        let candidates = cases(self.today, today);
        for old in cases(self.released, released) {
            let fits = |new: &&Case| {
                includes(keyword(new, "type"), keyword(&old, "type"))
                    && new.get("const").is_none_or(|value| old.get("const") == Some(value))
            };
            let nearest = candidates
                .iter()
                .filter(fits)
                .map(|new| self.case_breaks(place, &old, new))
                .min_by_key(Vec::len);
            found.extend(nearest.unwrap_or_else(|| {
                let lost = match (old.get("const"), keyword(&old, "type").as_str()) {
                    (Some(value), _) => value.to_string(),
                    (None, kind) => format!("any {}", kind.unwrap_or("value")),
                };
                vec![format!("{place}: no longer allows {lost}")]
            }));
        }
        self.open.borrow_mut().pop();
        found.dedup();
        found
    }

    fn case_breaks(&self, place: &str, old: &Case, new: &Case) -> Vec<String> {
        let kind = keyword(old, "type");
        let mut found = Vec::new();
        if applies("properties", kind) {
            found.extend(self.property_breaks(place, old, new));
        }
        for (name, now) in new.iter().filter(|(name, _)| applies(name, kind)) {
            let before = keyword(old, name);
            let is_kept = match name.as_str() {
                "type" | "const" | "properties" | "patternProperties" | "required" => true,
                "additionalProperties"
                    if self.direction == Direction::Output && before.is_null() =>
                {
                    true
                }
                "items" | "additionalProperties" | "propertyNames" => {
                    found.extend(self.breaks(&format!("{place}/{name}"), before, now));
                    true
                }
                "prefixItems" => {
                    for (index, item) in each(now).enumerate() {
                        found.extend(self.breaks(
                            &format!("{place}/{index}"),
                            &before[index],
                            item,
                        ));
                    }
                    true
                }
                "format" => before == now || is_wider_format(now, before),
                name if LOWER_BOUNDS.contains(&name) => {
                    before.as_f64().is_some_and(|bound| now.as_f64() <= Some(bound))
                }
                name if UPPER_BOUNDS.contains(&name) => {
                    before.as_f64().is_some_and(|bound| now.as_f64() >= Some(bound))
                }
                _ => before == now,
            };
            if !is_kept {
                found.push(format!("{place}: {name} was {before}, and is {now}"));
            }
        }
        found
    }

    fn property_breaks(&self, place: &str, old: &Case, new: &Case) -> Vec<String> {
        let mut found = Vec::new();
        for group in ["properties", "patternProperties"] {
            for (name, before) in keyword(old, group).as_object().into_iter().flatten() {
                match keyword(new, group).get(name) {
                    Some(now) => found.extend(self.breaks(&format!("{place}/{name}"), before, now)),
                    None => found.push(format!("{place}/{name}: removed")),
                }
            }
        }
        let (subset, superset, change) = match self.direction {
            Direction::Input => (new, old, "is now required"),
            Direction::Output => (old, new, "is no longer always there"),
        };
        for name in each(keyword(subset, "required")) {
            if each(keyword(superset, "required")).all(|other| other != name) {
                found.push(format!("{place}/{}: {change}", name.as_str().unwrap()));
            }
        }
        found
    }
}
