//! The records that the engine's tests start from.

use crate::engine::intake;
use crate::model::{App, Id, Placement, Run, Server, Tenant};
use crate::store::Store;

/// Creates the tables, and adds the app `shop` on one server.
pub async fn add_app(store: &Store) -> App {
    store.migrate().await.unwrap();
    let tenant = Tenant::new(Tenant::OPERATOR, true);
    let app = App::new(tenant.entity.id, "shop", "/repo", "main");
    let server = Server::for_tests(tenant.entity.id, "one");
    let mut tx = store.begin().await.unwrap();
    tx.insert(&tenant).await.unwrap();
    tx.insert(&server).await.unwrap();
    tx.insert(&app).await.unwrap();
    tx.insert(&Placement::new(&app, &server, vec![4000])).await.unwrap();
    tx.commit().await.unwrap();
    app
}

/// Queues `run`, and returns its id.
pub async fn queue(store: &Store, run: Run) -> Id<Run> {
    let mut tx = store.begin().await.unwrap();
    let app = tx.get(run.app_id).await.unwrap();
    intake::enqueue(&mut tx, &app, &run).await.unwrap();
    tx.commit().await.unwrap();
    run.entity.id
}
