//! A failed deploy, an undo or a repair never leaves visitors worse off.

use std::fs;

use crate::support::load::Load;
use crate::support::*;

/// The app starts only with the right password.
const NEEDS_PASSWORD: &str = "command: 'case $PASSWORD in right*) exec server ;; esac; exit 3'";

fn with_workers_on() -> Cutover {
    Cutover::start_with(&["--interval", "health=1s", "--interval", "reconciler=1s"])
}

#[test]
fn a_failed_deploy_leaves_a_live_instance_running_though_it_is_unhealthy() {
    let cutover = with_workers_on();
    let shop = cutover.app("shop", "");
    shop.ship("v1").succeeds();
    let started =
        || docker(&["inspect", "-f", "{{.Id}} {{.State.StartedAt}}", &shop.containers()[0]]);
    let first_start = started();
    shop.get("/sicken");
    shop.write("mode", "crash");
    shop.ship("v2").ends("failed");
    cutover.worker_runs_again("reconciler");
    assert_eq!(started(), first_start);
    assert_eq!(shop.visit("/").status, 500);
}

#[test]
fn an_undo_and_a_repair_use_the_secrets_that_were_deployed() {
    let cutover = with_workers_on();
    let shop = cutover.app("shop", "");
    cutover.set_secret("shop PASSWORD", "right-one");
    shop.pipeline(&format!("service: {{strategy: recreate, replicas: 2, {NEEDS_PASSWORD}}}"));
    shop.ship("v1").succeeds();
    cutover.set_secret("shop PASSWORD", "mistyped");
    assert_has(shop.ship("v2").ends("failed"), "exited");
    assert_eq!(shop.get("/"), "v1");

    cutover.set_secret("shop PASSWORD", "right-but-not-applied");
    docker(&["rm", "-f", &cutover.listed("ps", "cutover.seat=blue.2")[0]]);
    cutover.event("drift.repaired", "blue.2 ");
    let password = |id: &String| docker(&["exec", id, "sh", "-c", "echo $PASSWORD"]);
    assert_eq!(shop.containers().iter().map(password).collect::<Vec<_>>(), ["right-one"; 2]);
    cutover.ok("app restart shop");
    assert_eq!(shop.get("/env/PASSWORD"), "right-but-not-applied");
}

#[test]
fn recreate_stops_the_old_version_first_in_a_pipeline_that_extends_nothing() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let whole = include_str!("../../pipelines/container.yml");
    shop.pipeline(&format!("{whole}service: {{strategy: recreate}}"));
    shop.ship("v1").succeeds();
    let log = shop.ship("v2").succeeds().log();
    assert!(log.find("stopped blue").unwrap() < log.find("started green").unwrap(), "{log}");
    assert_eq!(shop.get("/"), "v2");
    assert_eq!(shop.containers().len(), 1);
}

#[test]
fn after_a_restore_the_release_that_status_names_is_served() {
    let cutover = with_workers_on();
    let shop = cutover.app("shop", "");
    shop.ship("same").succeeds();
    cutover.ok("backup backup");
    cutover.ok("deploy shop");
    cutover.ok("deploy shop");
    cutover.terminate();
    for name in ["cutover.db", "cutover.db-wal", "cutover.db-shm"] {
        fs::remove_file(cutover.path("data").join(name)).ok();
    }
    cutover.ok("restore backup");
    assert_eq!(shop.get("/env/CUTOVER_RELEASE"), "v3");
    let load = Load::on(&shop);
    cutover.resume();
    cutover.event("drift.repaired", "blue ran v3, and not v1");
    shop.nth_run(2).succeeds();
    assert_eq!(shop.get("/env/CUTOVER_RELEASE"), "v1");
    assert_eq!(shop.view()["live"]["version"], 1);
    load.finish();
}

#[test]
fn an_automatic_rollback_runs_with_the_old_secrets_and_never_over_a_newer_release() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let other = cutover.app("other", "");
    cutover.set_secret("shop PASSWORD", "right-one");
    shop.pipeline(&format!("service: {{strategy: recreate, watch: 1h, {NEEDS_PASSWORD}}}"));
    shop.ship("v1").succeeds();
    cutover.set_secret("shop PASSWORD", "right-two");
    shop.ship("v2").succeeds();
    shop.visit("/exit");
    shop.nth_run(3).succeeds();
    assert_eq!([shop.get("/"), shop.get("/env/PASSWORD")], ["v1", "right-one"]);

    // The fix waits behind another app's run, so the automatic rollback is queued behind the fix.
    shop.ship("v3").succeeds();
    other.pipeline(GATE);
    let blocker = other.ship("v1");
    blocker.reaches("gate");
    let fix = shop.ship("fix");
    shop.visit("/exit");
    let rollback = shop.nth_run(6);
    blocker.open("gate");
    fix.succeeds();
    assert_has(rollback.ends("cancelled"), "another run has replaced what was live");
    assert_eq!(shop.get("/"), "fix");
}

#[test]
fn releases_that_share_an_artifact_keep_it_when_the_older_ones_are_collected() {
    let cutover = Cutover::start_with(&["--keep-releases", "1", "--interval", "gc=1s"]);
    let shop = cutover.app("shop", "");
    shop.dockerfile("ARG THEME");
    shop.ship("v1").succeeds();
    for theme in ["dark", "light"] {
        cutover.ok(&format!("env set shop THEME={theme}"));
        assert_has(cutover.ok("app restart shop --apply"), "THEME is also an ARG");
    }
    cutover.ok("app stop shop");
    cutover.worker_runs_again("gc");
    assert_eq!(cutover.api("apps/shop/releases")["items"].as_array().unwrap().len(), 2);
    assert_eq!(cutover.sql("SELECT 1 FROM secrets WHERE kind = 'deployed'"), 0);
    cutover.ok("rollback shop");
    assert_eq!([shop.get("/"), shop.get("/env/THEME")], ["v1", "dark"]);
}
