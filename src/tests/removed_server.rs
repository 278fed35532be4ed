//! A request or a worker may have read a server just before it was removed.

use std::sync::Arc;

use crate::deploy::{Services, routing};
use crate::host::ProcessLog;
use crate::model::{Server, Tenant};
use crate::store::{Lock, Store};
use crate::testing::Fake;

#[tokio::test]
async fn a_config_sync_that_waited_for_a_removal_does_not_restart_caddy() {
    let store = Store::for_tests("memory").await;
    let tenant = Tenant::operator();
    let server = Server::for_tests(tenant.entity.id, "web");
    let fake = Fake::new(Arc::default());
    let services = Services::new(
        store.clone(),
        Arc::new(fake.clone()),
        crate::deploy::Plugins::built_in(),
        "".as_ref(),
        "",
        "",
    );
    store.migrate().await.unwrap();
    let mut tx = store.begin().await.unwrap();
    tx.insert(&tenant).await.unwrap();
    tx.insert(&server).await.unwrap();
    tx.commit().await.unwrap();
    routing::sync_config(&services, &server, &ProcessLog).await.unwrap();

    let lock = store.lock(Lock::Server(server.entity.id)).await.unwrap();
    let removal = async {
        let mut tx = store.begin().await.unwrap();
        tx.delete(server.entity.id).await.unwrap();
        tx.commit().await.unwrap();
        drop(lock);
    };
    let (synced, ()) = tokio::join!(routing::sync_config(&services, &server, &ProcessLog), removal);
    assert_eq!(synced.unwrap_err().to_string(), "the server web has been removed");
}
