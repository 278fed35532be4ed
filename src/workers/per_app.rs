//! Runs a worker's work separately for each app, so that a slow or failing app delays no other.
//!
//! The work runs in an `app` span, so its log lines name the app.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::{StreamExt, stream};
use tokio_util::task::AbortOnDropHandle;
use tracing::{Instrument, Span};

use crate::deploy::Services;
use crate::model::{App, Id};
use crate::store::Topic;

const MAX_CONCURRENT_APPS: usize = 8;
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// Runs `work` once for each app, even if it fails for some. Returns the first error.
pub async fn for_each<F: Future<Output = Result<()>>>(
    apps: Vec<App>,
    work: impl Fn(App) -> F,
) -> Result<()> {
    let run = |app: App| {
        let span = app_span(&app);
        let name = app.name.clone();
        let work = work(app);
        async move { work.await.context(name) }.instrument(span)
    };
    let results: Vec<_> =
        stream::iter(apps).map(run).buffer_unordered(MAX_CONCURRENT_APPS).collect().await;
    results.into_iter().collect()
}

/// Keeps one task for each app that this node is responsible for and that has a `key`. When an
/// app's key changes, its task is aborted and a new one starts. This never returns.
pub async fn supervise<K: PartialEq, F>(
    services: &Services,
    key: impl Fn(&App) -> Option<K>,
    task: impl Fn(&App) -> F,
) where
    F: Future<Output = ()> + Send + 'static,
{
    let store = &services.store;
    let mut notifications = store.watch(Topic::Apps);
    let mut tasks = HashMap::<Id<App>, (K, AbortOnDropHandle<()>)>::new();
    loop {
        let Ok(apps) = store.read().all::<App>().await else {
            tokio::time::sleep(RETRY_INTERVAL).await;
            continue;
        };
        let mut old_tasks = std::mem::take(&mut tasks);
        for app in apps.iter().filter(|app| services.node.is_responsible_for(&app.node)) {
            let Some(key) = key(app) else { continue };
            let unchanged = old_tasks.remove(&app.entity.id).filter(|(old_key, _)| *old_key == key);
            let entry = unchanged.unwrap_or_else(|| {
                let task = store.while_member(task(app)).instrument(app_span(app));
                (key, AbortOnDropHandle::new(tokio::spawn(task)))
            });
            tasks.insert(app.entity.id, entry);
        }
        // This aborts the tasks of apps that are gone or no longer have a key.
        drop(old_tasks);
        notifications.changed().await.ok();
    }
}

/// The span has the `ERROR` level so that it is kept under any log level.
fn app_span(app: &App) -> Span {
    tracing::error_span!("app", name = %app.name)
}
