//! A node: one `cutover serve` process of an installation.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Entity, Identified};

/// One `cutover serve` process. A node keeps its name permanently, and gets a new id each time that
/// it joins the cluster.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Node {
    #[serde(flatten)]
    pub entity: Entity<Self>,
    pub name: String,
    /// The URL at which the other nodes reach this one.
    pub url: String,
    /// A value that distinguishes the node's data folder from a copy of that folder.
    #[serde(skip)]
    pub data_dir_id: String,
}

impl Identified for Node {
    const PREFIX: &'static str = "node";
}
