//! Generates the OpenAPI document from the table of routes.

use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use super::endpoint::Endpoint;
use crate::control::Access;

/// Returns the OpenAPI 3.1 document that describes `endpoints`.
pub fn document(endpoints: &[Endpoint]) -> Value {
    let mut schemas = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into())
        .into_generator();
    let mut paths = json!({});
    for endpoint in endpoints {
        let path = format!("/api/v1/{}", endpoint.path);
        paths[path][endpoint.method.to_lowercase()] = operation(endpoint, &mut schemas);
    }
    let apply_transforms = true;
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Cutover", "version": env!("CARGO_PKG_VERSION")},
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "responses": {"Problem": problem_response()},
            "schemas": schemas.take_definitions(apply_transforms),
        },
    })
}

fn operation(endpoint: &Endpoint, schemas: &mut SchemaGenerator) -> Value {
    let (Access::Tenant(role) | Access::Operator(role)) = endpoint.access;
    let mut operation = json!({
        "summary": endpoint.summary,
        "x-role": role,
        "x-operator-only": matches!(endpoint.access, Access::Operator(_)),
        "parameters": parameters(endpoint),
        "responses": {
            endpoint.status.as_str(): {
                "description": endpoint.summary,
                "content": {endpoint.media_type: {"schema": (endpoint.response_schema)(schemas)}},
            },
            "default": {"$ref": "#/components/responses/Problem"},
        },
    });
    if let Some(request_schema) = endpoint.request_schema {
        operation["requestBody"] =
            json!({"content": {"application/json": {"schema": request_schema(schemas)}}});
    }
    operation
}

fn parameters(endpoint: &Endpoint) -> Vec<Value> {
    let parameter = |name: &str, location: &str| {
        json!({
            "name": name,
            "in": location,
            "required": location == "path",
            "schema": {"type": "string"},
        })
    };
    let in_path = endpoint
        .path
        .split('/')
        .filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'))
        .map(|name| parameter(name, "path"));
    let in_query = endpoint.query.iter().map(|name| parameter(name, "query"));
    in_path.chain(in_query).collect()
}

fn problem_response() -> Value {
    let schema = json!({
        "type": "object",
        "properties": {
            "title": {"type": "string"},
            "status": {"type": "integer"},
            "detail": {"type": "string"},
        },
    });
    json!({
        "description": "An error, as an RFC 9457 problem document",
        "content": {"application/problem+json": {"schema": schema}},
    })
}
