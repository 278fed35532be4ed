//! The order of an app's keys in JSON and in the OpenAPI document.
//!
//! The released order mixes the settings of [`App`] with the fields of [`AppState`], which a derive
//! cannot do. Users see the order in output and in generated clients, so it is kept here.

use schemars::Schema;
use serde::ser::{Serialize, SerializeMap, Serializer};
use serde_json::Value;

use super::{App, AppState, Entity};

/// The keys that come last, in order. The others are in the order of their declaration.
const LAST_KEYS: [&str; 7] =
    ["env", "triggers", "strategy", "public_badge", "live", "last_health", "certificates"];

impl Serialize for App {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        // No pattern has `..`, so a new field does not compile until it is listed.
        let Self {
            entity: Entity { id, created_at, updated_at },
            tenant_id,
            name,
            node,
            repo,
            branch,
            repo_host_key,
            dir,
            pipeline_file,
            domains,
            tls,
            network,
            forge,
            poll,
            strategy,
            public_badge,
            first_tip: _,
            state:
                AppState { env, triggers, live, last_health, certificates, secrets_changed_at: _ },
        } = self;
        let mut map = serializer.serialize_map(None)?;
        macro_rules! entries {
            ($($field:ident)+) => { $(map.serialize_entry(stringify!($field), $field)?;)+ };
        }
        entries! {
            id created_at updated_at tenant_id name node repo branch repo_host_key dir pipeline_file
            domains tls network forge poll env triggers strategy public_badge live last_health
            certificates
        }
        map.end()
    }
}

/// Puts the keys of the derived schema of [`App`] in the order in which they are serialized.
pub(super) fn order_schema_keys(schema: &mut Schema) {
    let rank = |key: &str| LAST_KEYS.iter().position(|last| *last == key);
    if let Some(Value::Object(properties)) = schema.get_mut("properties") {
        let mut entries: Vec<_> = std::mem::take(properties).into_iter().collect();
        entries.sort_by_key(|(key, _)| rank(key));
        properties.extend(entries);
    }
    if let Some(Value::Array(required)) = schema.get_mut("required") {
        required.sort_by_key(|key| key.as_str().and_then(rank));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Id;

    fn keys(object: &Value) -> String {
        object.as_object().unwrap().keys().cloned().collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn an_apps_keys_are_in_the_released_order() {
        let released = "id created_at updated_at tenant_id name node repo branch repo_host_key dir \
                        pipeline_file domains tls network forge poll env triggers strategy \
                        public_badge live last_health certificates";
        let json = serde_json::to_value(App::new(Id::generate(), "shop", "/repo", "main")).unwrap();
        assert_eq!(keys(&json), released);
        assert_eq!(keys(&schemars::schema_for!(App).as_value()["properties"]), released);
        assert_eq!(serde_json::from_value::<App>(json).unwrap().name, "shop");
    }
}
