//! TypeIDs: a prefix that names the entity, then a UUIDv7 in base 32.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use type_safe_id::{DynamicType, TypeSafeId};
use uuid::Uuid;

/// An entity that has its own type of id.
pub trait Identified {
    const PREFIX: &'static str;
}

/// The id of a `T`. Ids made by one process sort in the order in which they were made.
pub struct Id<T>(Uuid, PhantomData<fn() -> T>);

impl<T> Id<T> {
    pub fn generate() -> Self {
        Self(Uuid::now_v7(), PhantomData)
    }

    /// Derives an id from a digest, for something that is not stored but needs the same id each
    /// time.
    pub fn derived_from(digest: &[u8; 32]) -> Self {
        Self(Uuid::from_bytes(std::array::from_fn(|at| digest[at])), PhantomData)
    }

    /// Returns ten characters from the id's random end, for names that must be unique on a shared
    /// machine.
    pub fn short(self) -> String {
        hex::encode(&self.0.as_bytes()[11..])
    }
}

fn parse(text: &str) -> Option<TypeSafeId<DynamicType>> {
    // The crate reads an id with no prefix only when it has the separator, which the
    // specification forbids there.
    match text.split_once('_') {
        Some(("", _)) => None,
        Some(_) => text.parse().ok(),
        None => text.parse().or_else(|_| format!("_{text}").parse()).ok(),
    }
}

impl<T: Identified> FromStr for Id<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse(text)
            .filter(|id| id.type_prefix() == T::PREFIX)
            .map(|id| Self(id.uuid(), PhantomData))
            .ok_or_else(|| format!("`{text}` is not an id like {}", Self(Uuid::nil(), PhantomData)))
    }
}

impl<T: Identified> fmt::Display for Id<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let prefix = DynamicType::new(T::PREFIX).map_err(|_| fmt::Error)?;
        TypeSafeId::from_type_and_uuid(prefix, self.0).fmt(f)
    }
}

impl<T: Identified> fmt::Debug for Id<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl<T: Identified> Serialize for Id<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de, T: Identified> Deserialize<'de> for Id<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

impl<T> schemars::JsonSchema for Id<T> {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Id".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({"type": "string", "description": "A TypeID"})
    }
}

// Deriving the traits below would demand them of `T` too.
impl<T> Copy for Id<T> {}

impl<T> Clone for Id<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Eq for Id<T> {}

impl<T> PartialEq for Id<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> Ord for Id<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.cmp(&other.0)
    }
}

impl<T> PartialOrd for Id<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> Hash for Id<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{App, Run};

    #[test]
    fn ids_sort_as_text_in_creation_order() {
        let ids: Vec<_> = (0..2000).map(|_| Id::<Run>::generate().to_string()).collect();
        assert!(ids.is_sorted());
    }

    #[test]
    fn an_id_parses_only_as_its_own_type() {
        let id = Id::<Run>::generate();
        assert_eq!(id.to_string().parse(), Ok(id));
        assert!(id.to_string().parse::<Id<App>>().unwrap_err().contains("app_0000"));
    }

    #[cfg(feature = "corpus")]
    #[test]
    fn the_specifications_test_vectors_pass() {
        let vectors = |name: &str| -> Vec<serde_json::Value> {
            let path = format!("{}/typeid/{name}.json", std::env::var("CUTOVER_CORPUS").unwrap());
            serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
        };
        for vector in vectors("valid") {
            let id = parse(vector["typeid"].as_str().unwrap()).unwrap();
            assert_eq!(vector["prefix"], id.type_prefix());
            assert_eq!(vector["uuid"], id.uuid().to_string());
            assert_eq!(vector["typeid"], id.to_string());
        }
        for vector in vectors("invalid") {
            assert!(parse(vector["typeid"].as_str().unwrap()).is_none(), "{vector}");
        }
    }
}
