//! Compares two OpenAPI documents: each operation with its role, parameters, request and responses.

use serde_json::{Value, json};

use super::schema::{Comparison, Direction};

fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn resolved<'a>(document: &'a Value, value: &'a Value) -> &'a Value {
    let reference = value["$ref"].as_str();
    reference.and_then(|reference| document.pointer(&reference[1..])).unwrap_or(value)
}

pub fn breaks(released: &Value, today: &Value) -> Vec<String> {
    let documents = Documents { released, today };
    let mut found = Vec::new();
    let ways_in = today["security"].as_array().cloned().unwrap_or_default();
    if !released["security"].as_array().into_iter().flatten().all(|way| ways_in.contains(way)) {
        found.push("security: changed".into());
    }
    for (name, scheme) in members(&released["components"]["securitySchemes"]) {
        let now = &today["components"]["securitySchemes"][name];
        if members(scheme).any(|(key, value)| key != "description" && now[key] != *value) {
            found.push(format!("the security scheme {name}: changed"));
        }
    }
    for (path, operations) in members(&released["paths"]) {
        for (method, old) in members(operations) {
            let place = format!("{} {path}", method.to_uppercase());
            match today["paths"][path].get(method) {
                Some(new) => found.extend(documents.operation_breaks(&place, old, new)),
                None => found.push(format!("{place}: removed")),
            }
        }
    }
    found
}

struct Documents<'a> {
    released: &'a Value,
    today: &'a Value,
}

impl Documents<'_> {
    fn compare(&self, direction: Direction) -> Comparison<'_> {
        Comparison::new(self.released, self.today, direction)
    }

    fn operation_breaks(&self, place: &str, old: &Value, new: &Value) -> Vec<String> {
        let mut found = self.parameter_breaks(place, old, new);
        for key in
            ["x-role", "x-operator-only", "security"].into_iter().filter(|key| old[key] != new[key])
        {
            found.push(format!("{place}: {key} was {}, and is {}", old[key], new[key]));
        }
        let request = format!("{place} request");
        let body = &new["requestBody"];
        if body["required"] == true && old["requestBody"]["required"] != true {
            found.push(format!("{request}: is now required"));
        }
        found.extend(self.content_breaks(&request, &old["requestBody"], body, Direction::Input));
        if old["requestBody"].is_null() {
            // To send nothing is to send no fields.
            let nothing = json!({"type": "object", "additionalProperties": false});
            for (_, media) in members(&body["content"]) {
                found.extend(self.compare(Direction::Input).breaks(
                    &request,
                    &nothing,
                    &media["schema"],
                ));
            }
        }
        for (status, response) in members(&old["responses"]) {
            let place = format!("{place} response {status}");
            match new["responses"].get(status) {
                Some(now) => {
                    found.extend(self.content_breaks(&place, response, now, Direction::Output))
                }
                None => found.push(format!("{place}: removed")),
            }
        }
        found
    }

    fn parameter_breaks(&self, place: &str, old: &Value, new: &Value) -> Vec<String> {
        let list =
            |operation: &Value| operation["parameters"].as_array().cloned().unwrap_or_default();
        let find = |operation: &Value, wanted: &Value| {
            list(operation)
                .into_iter()
                .find(|other| other["name"] == wanted["name"] && other["in"] == wanted["in"])
        };
        let place = |parameter: &Value| {
            format!("{place} parameter {}", parameter["name"].as_str().unwrap())
        };
        let mut found = Vec::new();
        for before in list(old) {
            match find(new, &before) {
                Some(now) => found.extend(self.compare(Direction::Input).breaks(
                    &place(&before),
                    &before["schema"],
                    &now["schema"],
                )),
                None => found.push(format!("{}: removed", place(&before))),
            }
        }
        for now in list(new).iter().filter(|now| now["required"] == true) {
            if find(old, now).is_none_or(|before| before["required"] != true) {
                found.push(format!("{}: is now required", place(now)));
            }
        }
        found
    }

    fn content_breaks(
        &self,
        place: &str,
        old: &Value,
        new: &Value,
        direction: Direction,
    ) -> Vec<String> {
        let mut found = Vec::new();
        for (media, before) in members(&resolved(self.released, old)["content"]) {
            match resolved(self.today, new)["content"].get(media) {
                Some(now) => found.extend(self.compare(direction).breaks(
                    place,
                    &before["schema"],
                    &now["schema"],
                )),
                None => found.push(format!("{place}: is no longer {media}")),
            }
        }
        found
    }
}
