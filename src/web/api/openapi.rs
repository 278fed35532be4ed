//! The OpenAPI document.

use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

use super::endpoint::Endpoint;
use crate::control::Access;

pub fn document(endpoints: &[Endpoint]) -> Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let (mut schemas, mut paths) = (settings.into_generator(), json!({}));
    for endpoint in endpoints {
        let in_path =
            endpoint.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let parameter = |name: &str, place| json!({"name": name, "in": place, "required": place == "path", "schema": {"type": "string"}});
        let parameters = in_path
            .map(|name| parameter(name, "path"))
            .chain(endpoint.query.iter().map(|name| parameter(name, "query")));
        let (Access::Tenant(role) | Access::Operator(role)) = endpoint.access;
        let (media, gives) = endpoint.gives;
        let mut operation = json!({
            "summary": endpoint.summary,
            "x-role": role,
            "x-operator-only": matches!(endpoint.access, Access::Operator(_)),
            "parameters": parameters.collect::<Vec<_>>(),
            "responses": {
                endpoint.status.as_str(): {"description": endpoint.summary, "content": {media: {"schema": gives(&mut schemas)}}},
                "default": {"$ref": "#/components/responses/Problem"},
            },
        });
        if let Some(takes) = endpoint.takes {
            operation["requestBody"] =
                json!({"content": {"application/json": {"schema": takes(&mut schemas)}}});
        }
        paths[format!("/api/v1/{}", endpoint.path)][endpoint.method.to_lowercase()] = operation;
    }
    let problem = json!({"type": "object", "properties": {"title": {"type": "string"}, "status": {"type": "integer"}, "detail": {"type": "string"}}});
    json!({
        "openapi": "3.1.0",
        "info": {"title": "Cutover", "version": env!("CARGO_PKG_VERSION")},
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            "responses": {"Problem": {"description": "What went wrong", "content": {"application/problem+json": {"schema": problem}}}},
            "schemas": schemas.take_definitions(true),
        },
    })
}
