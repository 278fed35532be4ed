//! Runs the same work for several servers or instances at once.

use anyhow::Result;
use futures_util::future::join_all;

/// Runs `work` for all items concurrently, and returns their results or the first error.
///
/// An error does not cancel the other items, so none of them can take effect after an undo.
pub async fn each<'a, I, T, F: Future<Output = Result<T>>>(
    items: &'a [I],
    work: impl Fn(&'a I) -> F,
) -> Result<Vec<T>> {
    join_all(items.iter().map(work)).await.into_iter().collect()
}
