//! Running a statement, and building its placeholders.

use anyhow::Result;
use sqlx::any::AnyRow;
use sqlx::{Any, AnyPool, AssertSqlSafe, Executor};

use super::columns::Value;

/// Runs a statement, and returns its rows.
///
/// `sql` is only ever put together from literals in `store`. All data is in `arguments`.
pub(super) async fn fetch(
    executor: impl Executor<'_, Database = Any>,
    sql: &str,
    arguments: Vec<Value>,
) -> Result<Vec<AnyRow>> {
    let mut query = sqlx::query(AssertSqlSafe(sql));
    for argument in arguments {
        query = match argument {
            Value::Text(text) => query.bind(text),
            Value::Integer(number) => query.bind(number),
        };
    }
    Ok(query.fetch_all(executor).await?)
}

/// Runs a write that commits by itself, without checking the node's lease.
///
/// This is only for renewing the lease and releasing locks. Every other write needs a
/// [`Tx`](super::Tx).
pub(super) async fn autocommit(
    pool: &AnyPool,
    sql: &str,
    arguments: &[Value],
) -> Result<Vec<AnyRow>> {
    fetch(pool, sql, arguments.into()).await
}

/// Returns numbered placeholders, as in `$3, $4, $5`.
pub(super) fn placeholders(first: usize, count: usize) -> String {
    (first..first + count).map(|number| format!("${number}")).collect::<Vec<_>>().join(", ")
}

/// Adds `items` to `arguments` and returns their placeholders, or `None` if there are no items.
///
/// The last item is repeated until the count is a power of two, so that there are few different
/// statements to prepare.
pub(super) fn bind_list(arguments: &mut Vec<Value>, mut items: Vec<Value>) -> Option<String> {
    items.resize(items.len().next_power_of_two(), items.last()?.clone());
    let placeholders = placeholders(arguments.len() + 1, items.len());
    arguments.extend(items);
    Some(placeholders)
}
