//! A request or a worker may have read a server just before it was removed.

use std::sync::Arc;

use crate::deploy::Services;
use crate::deploy::routing;
use crate::host::ProcessLog;
use crate::model::{Server, Tenant};
use crate::store::Lock;
use crate::store::Store;
use crate::testing::Fake;

#[tokio::test]
async fn whoever_waited_behind_a_removal_does_not_start_caddy_again() {
    let (store, tenant) = (Store::for_tests("memory").await, Tenant::new(Tenant::OPERATOR, true));
    let (server, fake) = (Server::for_tests(tenant.entity.id, "web"), Fake::new(Arc::default()));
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

    let held = store.lock(Lock::Server(server.entity.id)).await.unwrap();
    let removal = async {
        let mut tx = store.begin().await.unwrap();
        tx.delete(server.entity.id).await.unwrap();
        tx.commit().await.unwrap();
        drop(held);
    };
    let (published, ()) =
        tokio::join!(routing::sync_config(&services, &server, &ProcessLog), removal);
    assert_eq!(published.unwrap_err().to_string(), "the server web has been removed");
}
