//! Classifies database errors: conflicts, outages and an unavailable database.

/// Whether a write failed because it violated a unique constraint.
pub fn is_conflict(error: &anyhow::Error) -> bool {
    let database = error.downcast_ref::<sqlx::Error>().and_then(sqlx::Error::as_database_error);
    database.is_some_and(|error| error.is_unique_violation())
}

/// Whether an operation failed only because the database was unreachable, or because this node lost
/// its lease. The same work can succeed later, or on another node.
pub fn is_outage(error: &anyhow::Error) -> bool {
    // These PostgreSQL codes mean a broken connection, a shutdown, a deadlock, and the two timeouts
    // that `BEGIN_SHARED` sets.
    let is_transient = |code: &str| {
        ["08", "57P", "40", "25P03", "55P03"]
            .iter()
            .any(|class| code.len() == 5 && code.starts_with(class))
    };
    match error.downcast_ref() {
        Some(sqlx::Error::Database(error)) => error.code().is_some_and(|code| is_transient(&code)),
        Some(sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut) => true,
        _ => error.is::<super::membership::LeaseLost>(),
    }
}

/// SQLite's primary result codes for busy, locked, out of memory, read-only, I/O error, full, and
/// cannot open.
const SQLITE_CODES: [u32; 7] = [5, 6, 7, 8, 10, 13, 14];
/// PostgreSQL's error classes for a rejected login, insufficient resources, operator intervention,
/// a system error, and a read-only transaction.
const POSTGRES_CLASSES: [&str; 5] = ["28", "53", "57", "58", "25006"];

/// Whether the database is unreachable, full or read-only, so that the statement is not at fault.
pub fn is_unavailable(error: &anyhow::Error) -> bool {
    let is_unavailable_code = |code: &str| match code.len() {
        5 => POSTGRES_CLASSES.iter().any(|class| code.starts_with(class)),
        _ => code.parse::<u32>().is_ok_and(|code| SQLITE_CODES.contains(&(code & 0xff))),
    };
    is_outage(error)
        || match error.downcast_ref() {
            Some(sqlx::Error::Database(error)) => {
                error.code().is_some_and(|code| is_unavailable_code(&code))
            }
            Some(
                sqlx::Error::Tls(_)
                | sqlx::Error::Protocol(_)
                | sqlx::Error::PoolClosed
                | sqlx::Error::WorkerCrashed,
            ) => true,
            _ => false,
        }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Store;

    #[tokio::test]
    async fn a_full_or_read_only_sqlite_or_postgres_is_unavailable_and_a_bad_statement_is_not() {
        let postgres = crate::store::tests::postgres_database().await;
        for (url, limit) in [
            ("memory", "PRAGMA max_page_count = 1"),
            ("memory", "PRAGMA query_only = ON"),
            (postgres.as_str(), "SET TRANSACTION READ ONLY"),
        ] {
            let store = Store::for_tests(url).await;
            assert!(!is_unavailable(
                &store.read().rows("SELECT nonsense", &[]).await.err().unwrap()
            ));
            let mut tx = store.begin().await.unwrap();
            tx.execute(limit, &[]).await.unwrap();
            let error = tx.execute("CREATE TABLE more (id TEXT)", &[]).await.unwrap_err();
            assert!(is_unavailable(&error), "{limit}: {error:#}");
        }
    }
}
