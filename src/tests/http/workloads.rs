//! A new kind of process or task is one file and one line in `deploy/workloads/registry.rs`.
//!
//! The background workers and app removal know nothing of the two kinds that are used here.

use futures_util::FutureExt;

use super::support::*;
use crate::deploy::workloads::{test_cache, test_dump};
use crate::host::ProcessLog;
use crate::model;
use crate::runtime::Tasks;
use crate::testing::PROCESS_MEMORY_BYTES;

/// Gives the app `shop` the process `cache.NAME`.
fn want_cache(cutover: &Cutover, name: &str) {
    cutover.ok(&format!("env set shop {}={name}", test_cache::VARIABLE));
}

/// The names of the running processes that are outside the slots.
fn standalone(cutover: &Cutover) -> Vec<String> {
    cutover.world().standalone.keys().map(|(_, name)| name.to_string()).collect()
}

/// An app that is live, and whose `cache.main` is running.
fn shop_with_cache(cutover: &Cutover) -> App<'_> {
    let shop = cutover.app("shop", "");
    shop.ship("v1").succeeds();
    want_cache(cutover, "main");
    cutover.run_worker("reconciler");
    shop
}

#[test]
fn the_reconciler_starts_a_new_kind_of_process_and_leaves_it_running_across_deploys() {
    let cutover = Cutover::start();
    let shop = shop_with_cache(&cutover);
    assert_eq!(standalone(&cutover), ["cache.main"]);

    shop.ship("v2").succeeds();
    cutover.run_worker("reconciler");
    assert_eq!(standalone(&cutover), ["cache.main"]);
    assert_eq!(cutover.event_messages("drift.repaired"), ["on local, cache.main is not there"]);
    assert_eq!(shop.served_version(), "v2");
}

#[test]
fn a_process_that_is_no_longer_desired_is_stopped_and_one_of_an_unknown_kind_is_not() {
    let cutover = Cutover::start();
    shop_with_cache(&cutover);
    want_cache(&cutover, "other");
    cutover.run_worker("reconciler");
    assert_eq!(standalone(&cutover), ["cache.other"]);
    cutover.event("drift.repaired", "cache.main should not have been there");

    let unknown = ("shop".to_owned(), "queue.main".parse().unwrap());
    cutover.servers.world.lock().unwrap().standalone.insert(unknown.clone(), "nats".into());
    cutover.run_worker("reconciler");
    assert!(cutover.world().standalone.contains_key(&unknown));
}

#[test]
fn a_process_needs_no_release() {
    let cutover = Cutover::start();
    cutover.app("shop", "");
    want_cache(&cutover, "main");
    cutover.run_worker("reconciler");
    cutover.run_worker("health");
    assert_eq!(standalone(&cutover), ["cache.main"]);
    assert_eq!(cutover.api("apps/shop/health")["items"][0]["instance"], "local/cache.main");

    cutover.ok("app remove shop --yes");
    assert!(standalone(&cutover).is_empty());
}

#[test]
fn a_process_that_is_down_degrades_its_app_until_it_is_restarted() {
    let cutover = Cutover::start();
    let shop = shop_with_cache(&cutover);
    cutover.servers.world.lock().unwrap().standalone.clear();
    cutover.run_worker("health");
    assert_eq!(cutover.event_messages("health.degraded"), ["local/cache.main: it is not there"]);
    assert_eq!(shop.served_version(), "v1");

    cutover.run_worker("reconciler");
    cutover.run_worker("health");
    assert_eq!(cutover.event_messages("health.healthy").len(), 1);
}

#[test]
fn telemetry_counts_a_process_towards_its_app() {
    let cutover = Cutover::start();
    shop_with_cache(&cutover);
    // The first pass only sets the starting point.
    cutover.run_worker("telemetry");
    cutover.run_worker("telemetry");
    let sample = &cutover.api("apps/shop/readings")["items"][0];
    assert_eq!(sample["memory_bytes"], 2 * PROCESS_MEMORY_BYTES);
}

#[test]
fn a_new_kind_of_task_outlasts_the_reconciler_and_is_removed_with_everything_else() {
    let cutover = Cutover::start();
    shop_with_cache(&cutover);
    cutover.ok(&format!("env set shop {}=first", test_dump::VARIABLE));
    let id = test_dump::id("first");
    let spec = test_dump::spec(&model::App::new(model::Id::generate(), "shop", "/repo", "main"));
    let join = || cutover.servers.join(&id, &ProcessLog).now_or_never().unwrap().unwrap();
    cutover.servers.begin(&id, &spec).now_or_never().unwrap().unwrap();
    assert_eq!(join(), Some(0));

    cutover.run_worker("reconciler");
    assert_eq!(join(), Some(0));

    cutover.ok("app remove shop --yes");
    let world = cutover.world();
    assert_eq!(join(), None);
    assert!(world.standalone.is_empty() && world.instances.is_empty());
    assert!(world.artifacts.is_empty());
}

#[test]
fn an_app_whose_live_release_is_missing_from_the_database_can_still_be_removed() {
    let cutover = Cutover::start();
    let shop = shop_with_cache(&cutover);
    shop.ship("v2").succeeds();
    cutover.sql("DELETE FROM releases WHERE version = 2");

    let answer = cutover.request("DELETE /api/v1/apps/shop", "");
    assert_has(answer.body, "v2 of shop is gone from the database");
    let world = cutover.world();
    assert!(world.standalone.is_empty() && world.instances.is_empty());
}
