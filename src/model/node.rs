//! A node: a process that serves an installation.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Entity, Identified};

/// A node keeps its name for good, and gets a new id each time that it joins.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Node {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub name: String,
    /// Where the other nodes reach it.
    pub url: String,
    /// Tells its data folder from a copy of it.
    #[serde(skip)]
    pub data_dir_id: String,
}

impl Identified for Node {
    const PREFIX: &'static str = "node";
}
