//! Telling a database that cannot work for now from one that refuses a statement.

/// Whether a write failed because something that must be unique was taken.
pub fn is_conflict(error: &anyhow::Error) -> bool {
    let database = error.downcast_ref::<sqlx::Error>().and_then(sqlx::Error::as_database_error);
    database.is_some_and(|error| error.is_unique_violation())
}

/// Whether something failed only because the database was away, or this node has lost its place
/// in it. The same work can succeed later, or elsewhere.
pub fn is_outage(error: &anyhow::Error) -> bool {
    // PostgreSQL's classes: a broken connection, a shutdown, a deadlock; and the two timeouts of `begin`.
    let passes = |code: &str| {
        ["08", "57P", "40", "25P03", "55P03"]
            .iter()
            .any(|class| code.len() == 5 && code.starts_with(class))
    };
    match error.downcast_ref() {
        Some(sqlx::Error::Database(error)) => error.code().is_some_and(|code| passes(&code)),
        Some(sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut) => true,
        _ => error.is::<super::membership::LeaseLost>(),
    }
}

/// SQLite's primary codes: busy, locked, out of memory, read-only, an I/O error, full, and cannot open.
const SQLITE_CODES: [u32; 7] = [5, 6, 7, 8, 10, 13, 14];
/// PostgreSQL's classes: a refused login, a lack of resources, an operator's doing, a system error, and read-only.
const POSTGRES_CLASSES: [&str; 5] = ["28", "53", "57", "58", "25006"];

/// Whether the database is away, full or read-only, so that the error says nothing about what was asked of it.
pub fn is_unavailable(error: &anyhow::Error) -> bool {
    let is_passing = |code: &str| match code.len() {
        5 => POSTGRES_CLASSES.iter().any(|class| code.starts_with(class)),
        _ => code.parse::<u32>().is_ok_and(|code| SQLITE_CODES.contains(&(code & 0xff))),
    };
    is_outage(error)
        || match error.downcast_ref() {
            Some(sqlx::Error::Database(error)) => {
                error.code().is_some_and(|code| is_passing(&code))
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
    async fn a_full_or_read_only_database_is_unavailable_and_a_bad_statement_is_not() {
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
            let refused = tx.execute("CREATE TABLE more (id TEXT)", &[]).await.unwrap_err();
            assert!(is_unavailable(&refused), "{limit}: {refused:#}");
        }
    }
}
