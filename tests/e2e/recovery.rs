//! Real kills, restarts and a full disk. `src/engine/tests` tries every point; these are a sample.

use std::process::Command;
use std::time::{Duration, Instant};

use crate::support::load::Load;
use crate::support::*;

/// Waits until the stage has started or the run has ended. Unlike `wait_until`, this keeps polling
/// quickly, so that it returns while a short stage is still running.
fn wait_for_start(run: &Run, stage: &str) {
    let started = Instant::now();
    while run.stage(stage)["started_at"].is_null() && run.view()["finished_at"].is_null() {
        assert!(started.elapsed() < WAIT_TIMEOUT, "gave up waiting for {stage}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[test]
fn a_kill_in_any_stage_under_load_loses_no_request_and_no_deploy() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let pipeline = |strategy| {
        format!(
            "service: {{strategy: {strategy}, replicas: 2, \
             canary: {{steps: 50, hold: 2s, max_slowdown: 1000}}}}"
        )
    };
    shop.pipeline(&pipeline("blue-green"));
    shop.ship("first").succeeds();
    let load = Load::heavy(&shop);
    let mut interrupted_stages = 0;
    for (strategy, stages) in [
        ("blue-green", ["build", "start", "switch"]),
        ("rolling", ["health", "drain", "start#2"]),
        ("canary", ["configure", "switch", "drain#2"]),
    ] {
        shop.pipeline(&pipeline(strategy));
        let run = shop.ship(strategy);
        for stage in stages {
            wait_for_start(&run, stage);
            cutover.kill();
            interrupted_stages += cutover.sql("SELECT 1 FROM stages WHERE state = 'running'");
            cutover.resume();
        }
        run.succeeds();
        assert!((0..20).all(|_| shop.get("/") == strategy) && shop.containers().len() == 2);
    }
    // A kill can also land between two stages, or after a quick run has ended.
    assert!(interrupted_stages >= 3, "only {interrupted_stages} kill(s) landed in a stage");
    assert_eq!(load.finish().len(), 4);
    assert_eq!(cutover.json("releases shop")["total"], 4);
}

#[test]
fn a_checkout_that_a_kill_left_half_made_is_made_again() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    shop.pipeline(
        &GATE.replace("before: upload", &format!("image: {IMAGE}, needs: clone, before: build")),
    );
    let run = shop.ship("v1");
    let job = run.job("gate");
    cutover.kill();
    let checkouts = cutover.path("data/private/checkouts");
    let draft = checkouts.join(format!("{}.draft", run.id));
    std::fs::rename(checkouts.join(&run.id), &draft).unwrap();
    std::fs::write(draft.join("version"), "half").unwrap();
    docker(&["rm", "-f", &job]);

    cutover.resume();
    run.open("gate").succeeds();
    assert_eq!(shop.get("/"), "v1");
    assert_eq!(checkouts.read_dir().unwrap().count(), 0);
}

#[test]
fn sigterm_leaves_a_long_run_to_the_next_start_and_a_caddy_restart_does_it_no_harm() {
    let mut cutover = Cutover::bare(&[]);
    cutover.set_timeouts("shutdown=1s");
    cutover.restart();
    cutover.add_server("local", cutover.http_port);
    let shop = cutover.app("shop", "");
    shop.ship("old").succeeds();
    shop.pipeline(GATE_BEFORE_SWITCH);
    let run = shop.ship("new");
    let job = run.job("gate");
    let database = format!("'sqlite:{}'", cutover.path("data/cutover.db").display());
    assert_has(
        cutover.fails(&format!("serve --data elsewhere --database-url {database}")),
        "another Cutover is already using it",
    );

    cutover.terminate();
    docker(&["restart", &cutover.listed("ps", "cutover.server")[0]]);
    shop.wait_until_serving("old");
    cutover.resume();
    wait_until("the stage to begin again", || {
        !cutover.listed("ps -a", "cutover.job").contains(&job)
    });
    run.open("gate").succeeds();
    assert_eq!(shop.get("/"), "new");
}

#[test]
fn a_cancel_stops_a_build_and_lets_a_migration_finish() {
    let cutover = Cutover::start();
    let shop = cutover.app("shop", "");
    let marker = format!("sleep 9{}", cutover.port);
    let is_building =
        || Command::new("pgrep").args(["-xf", &marker]).output().unwrap().status.success();
    shop.dockerfile(&format!("RUN {marker}"));
    let run = shop.ship("v1");
    wait_until("the build", is_building);
    cutover.ok("cancel shop");
    run.ends("cancelled");
    wait_until("the build's process to end", || !is_building());

    shop.dockerfile("").pipeline("service: {migrate: 'until [ -e /open ]; do sleep 0.05; done'}");
    let run = shop.ship("v2");
    run.reaches("migrate");
    cutover.ok("cancel shop");
    cutover.open_gate("cutover.role=migrate");
    run.ends("cancelled");
    assert_eq!(run.stage("migrate")["state"], "succeeded");
    assert_eq!(shop.containers().len(), 0);
}

/// A small file system that is unmounted when this value is dropped.
struct SmallDisk(String);

fn as_root(script: &str) {
    let line = "if [ $(id -u) = 0 ]; then sh -ec \"$0\"; else sudo -n sh -ec \"$0\"; fi";
    output(Command::new("sh").args(["-c", line, script]));
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        as_root(&format!("umount -l {0}; rmdir {0}", self.0));
    }
}

#[test]
fn on_a_full_disk_no_push_is_acknowledged_and_lost_and_the_run_goes_on_afterwards() {
    let disk = SmallDisk(tempfile::tempdir().unwrap().keep().display().to_string());
    as_root(&format!("mount -t tmpfs -o size=24m tmpfs {}", disk.0));
    let cutover = Cutover::start_with(&["--database-url", &format!("sqlite:{}/db", disk.0)]);
    let shop = cutover.app("shop", "");
    shop.ship("old").succeeds();
    shop.pipeline(GATE_BEFORE_SWITCH);
    let run = shop.ship("new");
    run.reaches("gate");

    // SQLite writes over its own log until that is used up, so the disk is full only once a write
    // has failed.
    let filler = format!("{}/filler", disk.0);
    std::fs::write(&filler, vec![0; 24 << 20]).unwrap_err();
    wait_until("a write to fail", || shop.hook("ping", &json!({})).status == 500);
    let push = shop.pipeline("").push("refused");
    assert_eq!(shop.hook("push", &push).status, 500);
    let job = run.job("gate");
    run.open("gate");
    wait_until("the run to be interrupted", || {
        cutover.server_log().contains("is interrupted, and will be resumed")
            && !cutover.listed("ps -a", "cutover.job").contains(&job)
    });
    assert!(["old", "new"].contains(&shop.get("/").as_str()));

    std::fs::remove_file(filler).unwrap();
    cutover.open_all_gates(&run);
    run.succeeds();
    shop.deliver(&push).succeeds();
    assert_eq!(shop.get("/"), "refused");
    assert_eq!(shop.containers().len(), 1);
}
