//! The database, as an extension sees it.

use anyhow::Result;
use serde_json::{Map, Value};

use super::Store;
use super::columns::text;
use super::dump::to_json;

/// Access to the database, for an extension's own tables.
///
/// Cutover's tables are not part of its public interface, and may change.
#[derive(Clone)]
pub struct Database(pub(crate) Store);

impl Database {
    /// Runs one statement in a transaction of its own, and returns its rows.
    ///
    /// `$1`, `$2`… stand for `arguments`, which are text. Columns must be `TEXT` or `BIGINT`, and
    /// those that are NULL are left out.
    pub async fn query(
        &self,
        sql: &'static str,
        arguments: &[&str],
    ) -> Result<Vec<Map<String, Value>>> {
        let arguments: Vec<_> = arguments.iter().map(|argument| text(argument)).collect();
        let mut tx = self.0.begin().await?;
        let rows = tx.rows(sql, &arguments).await?;
        tx.commit().await?;
        rows.iter().map(to_json).collect()
    }
}
