//! One task for each app that needs one, so that no app's trouble holds up another.

use std::collections::HashMap;
use std::time::Duration;

use tokio_util::task::AbortOnDropHandle;

use crate::deploy::Services;
use crate::model::{App, Id};
use crate::store::Topic;

const RETRY: Duration = Duration::from_secs(5);

/// Keeps a task going for each app that has a `key`. A new key replaces the task.
pub async fn supervise<K: PartialEq, F>(
    services: &Services,
    key: impl Fn(&App) -> Option<K>,
    task: impl Fn(&App) -> F,
) where
    F: Future<Output = ()> + Send + 'static,
{
    let store = &services.store;
    let mut hints = store.watch(Topic::Apps);
    let mut tasks = HashMap::<Id<App>, (K, AbortOnDropHandle<()>)>::new();
    loop {
        let Ok(apps) = store.read().all::<App>().await else {
            tokio::time::sleep(RETRY).await;
            continue;
        };
        let mut earlier = std::mem::take(&mut tasks);
        let tended = apps.iter().filter(|app| services.node.is_responsible_for(&app.node));
        for (app, key) in tended.filter_map(|app| Some((app, key(app)?))) {
            let kept = earlier.remove(&app.entity.id).filter(|(known, _)| *known == key);
            let start = || AbortOnDropHandle::new(tokio::spawn(store.while_member(task(app))));
            tasks.insert(app.entity.id, kept.unwrap_or_else(|| (key, start())));
        }
        drop(earlier);
        hints.changed().await.ok();
    }
}
