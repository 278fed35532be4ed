//! The operator's token that `serve` keeps in the data folder, for a CLI on the same machine.

use crate::store::Store;

/// The file in the data folder that holds the token.
pub const FILE: &str = "admin.token";

/// The token's name in the database. Each node has a token in its own data folder, so the name
/// includes the node's if the database can have several nodes.
pub fn name(store: &Store, node: &str) -> String {
    if store.is_shared() { format!("admin.{node}") } else { "admin".into() }
}
