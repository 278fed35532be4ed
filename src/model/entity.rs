//! The fields that every stored entity has, and pagination.

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::{Id, Identified, Timestamp};

/// The id and the timestamps of a stored `T`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(bound = "")]
pub struct Entity<T: Identified> {
    pub id: Id<T>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
}

impl<T: Identified> Entity<T> {
    pub fn new() -> Self {
        let now = Timestamp::now();
        Self { id: Id::generate(), created_at: now, updated_at: now }
    }
}

impl<T: Identified> JsonSchema for Entity<T> {
    fn schema_name() -> Cow<'static, str> {
        "Entity".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let time = serde_json::json!({"type": "string", "format": "date-time"});
        json_schema!({
            "type": "object",
            "properties": {"id": {"type": "string"}, "created_at": time, "updated_at": time},
            "required": ["id", "created_at", "updated_at"],
        })
    }
}

/// A request for one page of a list: at most `limit` items that are older than `cursor`.
pub struct Paging<T> {
    pub cursor: Option<Id<T>>,
    pub limit: u32,
}

/// One page of a list, newest first.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "{T}Page")]
pub struct Page<T> {
    pub items: Vec<T>,
    /// The `cursor` with which to request the next page, or null on the last page.
    pub next_cursor: Option<String>,
    /// The number of items on all pages together.
    pub total: u64,
}

impl<T> Page<T> {
    /// Returns a page that contains the whole list.
    pub fn single(items: Vec<T>) -> Self {
        Self { total: items.len() as u64, items, next_cursor: None }
    }

    pub fn with_items<U>(&self, items: Vec<U>) -> Page<U> {
        Page { items, next_cursor: self.next_cursor.clone(), total: self.total }
    }
}
